// The page of the gateways: the links to SCADA, and what is wrong with each.

import { h } from "./dom.js";
import { empty, notice, panel, scroller, sign, table, unanswered } from "./parts.js";
import { number, span } from "./words.js";

const TITLES = {
  opcua: "OPC UA gateway",
  mqtt: "MQTT gateway",
  modbus: "Modbus gateway",
  sql: "SQL gateway",
  folder: "Folder gateway",
};

const STATUSES = {
  good: ({ address, steering }) =>
    steering ? `It reads from ${address}, and gives orders.` : `It reads from ${address}.`,
  faulty: ({ address }) => `It runs, but has faults. Its source is ${address}.`,
  connecting: ({ address }) => `It is connecting to ${address}.`,
  stopped: ({ age }) => `It was stopped ${age} ago. It reads nothing, and gives no orders.`,
  silent: ({ age }) => `It has not reported for ${age}. Check its machine and its network.`,
  unheard: () => "It has never reported. It may not have been started.",
};
const TONES = { good: "good", connecting: "note", unheard: "note" };

const FAULTS = {
  link: ({ address }) => `There is no link to ${address}.`,
  write: ({ subject, isAsset }) =>
    isAsset ? `The plant does not take the order for ${subject}.` : "A write to the plant fails.",
  source: ({ address }) => `There is a problem with ${address}.`,
  tag: ({ subject }) => `The tag ${subject} cannot be read.`,
  file: ({ subject }) => `The file ${subject} cannot be used.`,
  buffer: ({ buffered }) => `Readings wait for the service. The buffer holds ${buffered}.`,
  service: () => "The gateway cannot follow the setpoints.",
  state: () => "The gateway cannot write to its disk.",
};

export const troubledGateways = (site) =>
  (site.gateways ?? []).filter(({ status }) => !TONES[status]);

export function gatewaysPage(site) {
  const troubled = troubledGateways(site);
  const gateways = [...new Set([...troubled, ...(site.gateways ?? [])])];
  const none = site.gateways ? "The site's file has no gateways." : "Loading the gateways…";
  return h(
    "main.page",
    panel(
      "gateways",
      "Gateways",
      unanswered(site, "gateways"),
      gateways.length
        ? scroller(
            "Gateways",
            gateways.map((each) => gatewaySection(site, each)),
          )
        : empty(none),
    ),
  );
}

function gatewaySection(site, gateway) {
  const { protocol, status, address, steering, faults, counts } = gateway;
  const [age, dropped] = [span(gateway.age_s ?? 0), number(gateway.dropped)];
  const hidden = Object.values(counts).reduce((sum, each) => sum + each, -faults.length);
  return h(
    "section.gateway",
    { key: protocol, "aria-label": TITLES[protocol] },
    h("h3", TITLES[protocol]),
    notice(TONES[status] ?? "warning", STATUSES[status]({ address, steering, age })),
    gateway.dropped > 0 && notice("note", `Readings lost since its start: ${dropped}.`),
    faults.length > 0 &&
      table(
        ["Fault", "What the gateway logs"],
        faults.map((fault) => faultRow(site, gateway, fault)),
      ),
    hidden > 0 && empty(`Faults that are only in its log: ${number(hidden)}.`),
  );
}

function faultRow(site, { address, buffered }, { kind, subject, message }) {
  const isAsset = site.names.includes(subject);
  const words = FAULTS[kind]({ address, subject, isAsset, buffered: number(buffered) });
  return h("tr", h("td.wordy", sign("warning"), ` ${words}`), h("td.wordy.soft", message));
}
