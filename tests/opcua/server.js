// Usage: node server.js PORT FOLDER NAME...
// Each line of standard input is a list of [name, value, source time in ms, status]. A line
// "stop" or "start" closes or opens the port. Every line is answered with "done".
const ua = require("node-opcua");
const readline = require("readline");

const [port, folder, ...names] = process.argv.slice(2);
const values = new Map(names.map((name) => [name, [0, Date.now(), "Good"]]));
const certificates = (name) =>
  new ua.OPCUACertificateManager({
    rootFolder: `${folder}/${name}`,
    automaticallyAcceptUnknownCertificate: true,
  });
let server, nodes;

function write(name) {
  const [value, time, status] = values.get(name);
  nodes.get(name).setValueFromSource({ dataType: "Double", value }, ua.StatusCodes[status], new Date(time));
}

async function start() {
  server = new ua.OPCUAServer({
    port: Number(port),
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    serverCertificateManager: certificates("server"),
    userCertificateManager: certificates("users"),
    serverCapabilities: { minSupportedSampleRate: 0 }, // or it merges changes that come quickly
    allowAnonymous: false,
    userManager: { isValidUser: (user, password) => user === "plant" && password === "secret" },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const own = space.registerNamespace("urn:plant");
  nodes = new Map();
  for (const name of names) {
    const settings = { nodeId: `s=${name}`, browseName: name, dataType: "Double" };
    const place = { organizedBy: space.rootFolder.objects, minimumSamplingInterval: 0 };
    nodes.set(name, own.addVariable({ ...settings, ...place }));
    write(name);
  }
  await server.start();
}

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    if (line === "start") await start();
    else if (line === "stop") await server.shutdown(0);
    else
      for (const [name, ...reading] of JSON.parse(line)) {
        values.set(name, reading);
        if (nodes) write(name);
      }
    console.log("done");
  }
  process.exit(0);
})();
