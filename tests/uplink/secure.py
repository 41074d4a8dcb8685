"""Certificates, and the shipped mosquitto configs moved to a folder and to loopback."""

import getpass
import re
import subprocess

from tests.support.broker import Mosquitto
from tests.support.paths import ROOT

SHIPPED = ROOT / "integration" / "mosquitto"
_NEW_KEY = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes")


def make_certificates(folder):
    """`ca` signs `broker` (for localhost) and `filter1`; `other` is a stranger."""
    folder.mkdir(parents=True, exist_ok=True)
    signed = ("-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE")
    authority = ("-addext", "keyUsage=critical,keyCertSign")
    for name, extra in {
        "ca": authority,
        "other": authority,
        "broker": (*signed, "-addext", "subjectAltName=DNS:localhost"),
        "filter1": signed,
    }.items():
        files = ("-keyout", f"{name}.key", "-out", f"{name}.crt")
        command = ["openssl", "req", "-x509", *_NEW_KEY, "-subj", f"/CN={name}", *files, *extra]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder


def password_of(user):
    return f"s3cret {user} ü"


def shipped_broker(folder, name, certificates, users, more="", edit=lambda text: text):
    broker = Mosquitto(folder)
    passwords = folder / "passwords"
    passwords.touch()
    for user in users:
        subprocess.run(["mosquitto_passwd", "-b", passwords, user, password_of(user)], check=True)
        (folder / f"{user}.password").write_text(f"{password_of(user)}\n")
    text = edit((SHIPPED / f"{name}.conf").read_text()) + more
    text = text.replace("/etc/mosquitto/certs", str(certificates))
    text = text.replace("/etc/mosquitto/passwords", str(passwords))
    text = text.replace("/etc/mosquitto/", f"{SHIPPED}/")
    text, count = re.subn(r"(?m)^listener .*", f"listener {broker.port} 127.0.0.1", text)
    assert count == 1
    broker.config.write_text(f"user {getpass.getuser()}\npersistence_location {folder}/\n{text}")
    return broker


def bridge_to(port):
    text = (SHIPPED / "bridge.conf").read_text().replace("replace-me", password_of("plant1"))
    text, count = re.subn(r"(?m)^address .*", f"address localhost:{port}", text)
    assert count == 1
    return text


def account(broker, certificates, user):
    """The `[mqtt]` table for one of a shipped broker's users."""
    return {
        "host": "localhost",
        "port": broker.port,
        "ca_file": certificates / "ca.crt",
        "username": user,
        "password_file": broker.config.parent / f"{user}.password",
    }
