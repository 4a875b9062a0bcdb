// A node-opcua server on loopback, in front of a PLC that takes `lag` ms to apply a write.
// Usage: node plc.js PORT FOLDER. Each line of input is a JSON list: a command and its arguments.
const readline = require("node:readline");
const ua = require("node-opcua");

const [port, folder] = process.argv.slice(2);
const values = {};
const nodes = {};
let lag = 0;

const server = new ua.OPCUAServer({
  port: Number(port),
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  securityModes: [ua.MessageSecurityMode.None],
  securityPolicies: [ua.SecurityPolicy.None],
  serverCertificateManager: new ua.OPCUACertificateManager({ rootFolder: `${folder}/pki` }),
  userCertificateManager: new ua.OPCUACertificateManager({ rootFolder: `${folder}/users` }),
});

const commands = {
  add(uri, name, dataType, value) {
    const space = server.engine.addressSpace;
    values[name] = value;
    nodes[name] = space.registerNamespace(uri).addVariable({
      organizedBy: space.rootFolder.objects,
      browseName: name,
      nodeId: `s=${name}`,
      dataType,
      minimumSamplingInterval: 50,
      value: {
        get: () => new ua.Variant({ dataType, value: values[name] }),
        set(written) {
          setTimeout(() => (values[name] = written.value), lag);
          return ua.StatusCodes.Good;
        },
      },
    });
  },
  remove(name) {
    server.engine.addressSpace.deleteNode(nodes[name]);
  },
  allow(name, access) {
    nodes[name].accessLevel = nodes[name].userAccessLevel = ua.makeAccessLevelFlag(access);
  },
  set(name, value) {
    values[name] = value;
  },
  lag(ms) {
    lag = ms;
  },
  values() {},
};

server.start().then(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [command, ...rest] = JSON.parse(line);
    commands[command](...rest);
    console.log(`values ${JSON.stringify(values)}`);
  }
  process.exit();
});
