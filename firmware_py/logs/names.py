"""What a column's name means, in the languages that laboratories write."""

import re
import unicodedata
from typing import NamedTuple

# A stem is found inside a word, for compounds and plurals. "=" marks a whole word, and
# "==" a whole name.
_VOCABULARY = {
    "time": "time zeit temps tiempo =tempo tijd czas =cas =tid =aika =ido =timp zaman =sure "
    "heure =hora horario =ora =orario godzin clock =klo epoch unix время χρονος 时间 時間 时刻 "
    "時刻 ==t ==ts ==θ ==τ",
    "elapsed": "elapsed duration dauer duree duracion duracao durata verstrichen laufzeit runtime "
    "ecoule transcurrido decorrido trascorso relative длительн 历时 用时 时长",
    "countdown": "remaining countdown restzeit restlauf verbleib restant оставш 剩余",
    "date": "=date datetime datum fecha =data =dato paivamaara tarih дата 日期 日付",
    "filtrate": "filtrat filtrad filtraat permeat permead przesacz suodos suodoks "
    "szurlet suzuntu "
    "collected фильтрат διηθημα 滤液 濾液 ろ液 ==vf ==mf",
    "mass": "mass =masa =massa weight =wt gewicht poids =peso pesee =waga ciezar hmotnost =vikt "
    "=vekt =vægt =paino tomeg agirlik balance waage "
    "wagewert wagung vaaka balanza balanca bilancia =scale =net =netto "
    "масс =вес =весы =весов μαζα βαρος 质量 質量 重量 称重 天平 ==m ==w",
    "volume": "volum volym =vol objetosc objem tilavuus terfogat hacim menge объем ογκος 体积 "
    "體積 体積 ==v",
    "pressure": "pressure druck pression presion pressao =druk cisnienie =tlak tryck trykk =tryk "
    "paine nyomas presiune basinc vacuum vakuum =dp =δp =tmp давлен "
    "разреж вакуум vacio depress 真空 表压 πιεση 压力 壓力 压强 压差 圧力 "
    "==p ==р ==press ==pres ==pin ==pout",
    "total": "cumul kumul acumul =cum total gesamt 累计 累积 总 сумм накоп",
    "feed": "=feed inlet zulauf speise aufgabe aliment entrada voeding nadaw подач 进料 给料 入料",
    "upstream": "upstream =in =pin =up amont =vor vordruck eingang einlass entree ingresso вход "
    "入口 进口 上游",
    "downstream": "downstream outlet =out =pout =down =back backpress =aval =nach gegendruck "
    "ausgang auslass ablauf sortie salida saida uscita выход 出口 下游",
    "difference": "diff =dp =δp =tmp =drop transmembr перепад 压差",
    "pump": "pump pompe bomba pompa насос 泵",
    "wash": "wash wasch lavage lavado промыв 洗",
    "level": "level niveau nivel livello fullstand pegel height hohe hauteur altura poziom "
    "уровень 液位",
    "phase": "=stage =step =phase =fase schritt etape etapa =paso =krok шаг 步 阶段",
    "squeeze": "=press =pressing squeez diaphragm membran nachpress pressdruck pressage prensado "
    "压榨 隔膜",
    "air": "=air luft =aire =aria lucht powietrz воздух 空气 吹",
    "filter": "=filter =filtre =filtro filtermasse filtergewicht =фильтра 压滤机 过滤机",
    "flow": "flow =rate flux durchfluss =strom volumenstrom massenstrom debit caudal vazao portata "
    "debiet przeplyw расход 流量 流速 速率 通量 ==q",
    "setpoint": "setpoint =set =sp soll consign regulat regler target command уставк 设定",
    "float": "float schwimmer flotteur flotador flutuador =boia galleggiante vlotter plywak "
    "поплав 浮子 浮球 浮标",
    "upper": "=p1 upper =top =oben =oberer =haut superior superieur boven gorn верх 上",
    "lower": "=p2 lower bottom =unten =unterer =bas inferior inferieur =onder doln нижн 下",
    "third": "=p3",
    "density": "densit densid dichte dichtheid gestosc плотн 密度",
    "power": "power leistung puissance potencia potenza vermogen =moc мощн 功率",
    "slurry": "slurry suspens trube pulp =polpa zawiesin суспенз 矿浆 料浆",
    "cycle": "==cycle ==run ==zyklus ==ciclo ==cykl ==versuch ==essai ==цикл ==周期 "
    "==test ==trial ==experiment ==batch ==ensayo ==опыт",
    "stage": "==stage",
    "step": "=delta =δv =δm =δt =dv =dm =dt increment interval =step =stage 增量 间隔",
    "other": "temperat =temp температ 温度 cake kuchen gateau torta =tare =tara =gross brutto "
    "solid viscos viskos ambient baromet atmosph =zone turbid conduct stable status 滤饼 осад",
}
DAY_FRACTION = r"(?i)day[ _]?frac|frac\w*[ _](of[ _])?(a[ _]|the[ _])?day|tagesbruch"


def fold(text: str) -> str:
    """Lower case, with no accents."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ł", "l").replace("ı", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", fold(spaced.replace("∆", "Δ"))))


def _pattern(word: str) -> str:
    stem = re.escape(fold(word.lstrip("=")))
    if word.startswith("=="):
        return f"^{stem}$"
    return rf"(?<![a-zа-я]){stem}(?![a-zа-я])" if word.startswith("=") else stem


_PATTERNS = {
    meaning: re.compile("|".join(map(_pattern, vocabulary.split())))
    for meaning, vocabulary in _VOCABULARY.items()
}


def meanings(name: str) -> frozenset[str]:
    if re.fullmatch(r"\s*\w{1,2}\s*(/\s*\w{1,2}|\^?2|²)\s*(\(.*)?", name) and name[0] not in "pP":
        return frozenset({"other"})  # t/V and V², worked out beside the readings
    text = words(name[:200])
    short = words(re.sub(r"[(\[].*|\s[x×*]\s*10.*", "", name[:200]))
    found = {
        meaning
        for meaning, pattern in _PATTERNS.items()
        if pattern.search(text) or pattern.search(short)
    }
    if re.fullmatch(r"(run|cycle|test|trial|experiment|batch) (id|no|nr|num|number|key)", text):
        found.add("cycle")
    if re.fullmatch(r"p (in|out|up|down|upstream|downstream|feed|set)", short):
        found.add("pressure")
    if re.search(DAY_FRACTION, text):
        found.add("time")
    if text in ("press", "pres"):
        found.discard("squeeze")
    if "pressure" in found and (gauge := re.search(r"(?<!\d)([123])$", short)):
        found.add({"1": "upper", "2": "lower", "3": "third"}[gauge[1]])
    if "filtration" in text:
        found.discard("filtrate")
    if text in ("δv", "δm", "dv", "dm"):
        found.add("filtrate")
    if "filtré" in name.lower():
        found.add("filtrate")
    if found & {"filtrate", "volume"}:
        found.discard("filter")
    return frozenset(found)


class _Rule(NamedTuple):
    signs: tuple[str, ...]
    """Sets of meanings that point to the signal, the surest first."""
    against: str


_NOT_AMOUNT = "time elapsed date pressure flow density setpoint step other slurry feed power"
_NOT_GAUGE = "time setpoint other flow"
_FILTRATE = _Rule(
    ("filtrate total", "filtrate", "mass total|volume total", "mass|volume"),
    f"{_NOT_AMOUNT} filter",
)
_NOT_METER = "time setpoint other air wash squeeze"
_INCREMENT = 2
_RULES = {
    "filtrate_l": _FILTRATE,
    "filtrate_mass_kg": _FILTRATE,
    "filter_mass_kg": _Rule(("filter mass",), f"{_NOT_AMOUNT} filtrate"),
    "feed_pressure_kpa": _Rule(
        ("feed pressure|upstream pressure", "pressure", "feed|upstream"),
        f"{_NOT_GAUGE} squeeze air slurry density",
    ),
    "downstream_pressure_kpa": _Rule(
        ("downstream pressure|filtrate pressure", "downstream"),
        f"{_NOT_GAUGE} squeeze air slurry feed pump wash difference",
    ),
    "feed_flow_m3_h": _Rule(
        ("feed flow|slurry flow", "feed|slurry|pump|upstream", "flow"),
        f"{_NOT_METER} filtrate downstream",
    ),
    "filtrate_flow_m3_h": _Rule(
        ("filtrate flow", "filtrate|downstream", "flow|mass|volume"),
        f"{_NOT_METER} feed slurry pump upstream",
    ),
    "feed_total_m3": _Rule(
        ("feed total|slurry total", "feed|slurry|pump"), f"{_NOT_METER} filtrate step level"
    ),
    "filtrate_total_m3": _FILTRATE._replace(against=f"{_NOT_METER} feed slurry step filter"),
    "filtrate_level_m": _Rule(("filtrate level", "level|filtrate"), "setpoint other float"),
    "plc_stage": _Rule(("phase",), "time elapsed pressure flow mass volume filtrate other"),
    "press_pressure_kpa": _Rule(("squeeze pressure",), _NOT_GAUGE),
    "air_pressure_kpa": _Rule(("air pressure",), _NOT_GAUGE),
    "regulator_kpa": _Rule(("setpoint pressure", "setpoint"), "time flow other"),
    "column_p1_kpa": _Rule(("upper",), _NOT_GAUGE),
    "column_p2_kpa": _Rule(("lower",), _NOT_GAUGE),
    "column_p3_kpa": _Rule(("third",), _NOT_GAUGE),
    "float_m": _Rule(("float",), "time"),
    "flow_l_min": _Rule(("flow filtrate", "flow"), "setpoint air"),
    "slurry_density_kg_m3": _Rule(("density slurry|density feed", "density"), "filtrate other"),
    "power_kw": _Rule(("power",), "setpoint"),
}


def likeness(signal: str, found: frozenset[str]) -> int:
    """How surely a name with these meanings is the signal's: 0 for not at all."""
    rule = _RULES.get(signal)
    if rule is _FILTRATE and "step" in found:
        return _INCREMENT * bool(likeness(signal, found - {"step"}))
    if rule is None or found.intersection(rule.against.split()):
        return 0
    for rank, sign in enumerate(rule.signs):
        if any(found.issuperset(needed.split()) for needed in sign.split("|")):
            return 10 - rank
    return 0
