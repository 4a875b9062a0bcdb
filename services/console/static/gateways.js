// The page of the gateways: the links to SCADA, and what is wrong with each.

import { h } from "./dom.js";
import { N_, _ } from "./language.js";
import { empty, notice, panel, scroller, sign, table, unanswered } from "./parts.js";
import { nameOf, number, span } from "./words.js";

const TITLES = {
  opcua: N_("OPC UA gateway"),
  mqtt: N_("MQTT gateway"),
  modbus: N_("Modbus gateway"),
  sql: N_("SQL gateway"),
  folder: N_("Folder gateway"),
};

const STATUSES = {
  good: ({ address, steering }) =>
    steering
      ? _("It reads from {address}, and gives orders.", { address })
      : _("It reads from {address}.", { address }),
  faulty: ({ address }) => _("It runs, but has faults. Its source is {address}.", { address }),
  connecting: ({ address }) => _("It is connecting to {address}.", { address }),
  stopped: ({ age }) =>
    _("It was stopped {age} ago. It reads nothing, and gives no orders.", { age }),
  silent: ({ age }) =>
    _("It has not reported for {age}. Check its machine and its network.", { age }),
  unheard: () => _("It has never reported. It may not have been started."),
};
const TONES = { good: "good", connecting: "note", unheard: "note" };

const FAULTS = {
  link: ({ address }) => _("There is no link to {address}.", { address }),
  write: ({ subject, isAsset }) =>
    isAsset
      ? _("The plant does not take the order for {subject}.", { subject: nameOf(subject) })
      : _("A write to the plant fails."),
  source: ({ address }) => _("There is a problem with {address}.", { address }),
  tag: ({ subject }) => _("The tag {subject} cannot be read.", { subject }),
  file: ({ subject }) => _("The file {subject} cannot be used.", { subject }),
  buffer: ({ buffered }) =>
    _("Readings wait for the service. The buffer holds {buffered}.", { buffered }),
  service: () => _("The gateway cannot follow the setpoints."),
  state: () => _("The gateway cannot write to its disk."),
};

export const troubledGateways = (site) =>
  (site.gateways ?? []).filter(({ status }) => !TONES[status]);

export function gatewaysPage(site) {
  const troubled = troubledGateways(site);
  const gateways = [...new Set([...troubled, ...(site.gateways ?? [])])];
  const none = site.gateways ? _("The site's file has no gateways.") : _("Loading the gateways…");
  return h(
    "main.page",
    panel(
      "gateways",
      _("Gateways"),
      unanswered(site, "gateways"),
      gateways.length
        ? scroller(
            _("Gateways"),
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
    { key: protocol, "aria-label": _(TITLES[protocol]) },
    h("h3", _(TITLES[protocol])),
    notice(TONES[status] ?? "warning", STATUSES[status]({ address, steering, age })),
    gateway.dropped > 0 &&
      notice("note", _("Readings lost since its start: {dropped}.", { dropped })),
    faults.length > 0 &&
      table(
        [_("Fault"), _("What the gateway logs")],
        faults.map((fault) => faultRow(site, gateway, fault)),
      ),
    hidden > 0 && empty(_("Faults that are only in its log: {count}.", { count: number(hidden) })),
  );
}

function faultRow(site, { address, buffered }, { kind, subject, message }) {
  const isAsset = site.names.includes(nameOf(subject));
  const words = FAULTS[kind]({ address, subject, isAsset, buffered: number(buffered) });
  return h("tr", h("td.wordy", sign("warning"), ` ${words}`), h("td.wordy.soft", message));
}
