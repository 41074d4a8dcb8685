// npm's sparkplug-payload as a filter: {"decode": [hex], "encode": [payload]} in, results out.
const codec = require("sparkplug-payload").get("spBv1.0");
const request = JSON.parse(require("fs").readFileSync(0, "utf8"));
const plain = (_key, value) => (value && value.toNumber ? value.toNumber() : value);
const decoded = request.decode.map(hex => codec.decodePayload(Buffer.from(hex, "hex")));
const encoded = request.encode.map(payload => Buffer.from(codec.encodePayload(payload)).toString("hex"));
console.log(JSON.stringify({ decoded, encoded }, plain));
