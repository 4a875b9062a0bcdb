# yaml-language-server: $schema=../docs/site.schema.json
# A village linked to its SCADA: a PLC by OPC UA, and a remote valve chamber by MQTT.
# All numbers, names and addresses are made up. docs/gateways.md explains it.
version: 1
id: village
timezone: Europe/Lisbon
currency: EUR
control: {mode: approve-first}

sources:
  well: {max_flow: 30 L/s, fee: 0.02 /m3}
tanks:
  tower: {volume: 900 m3, min_level: 0.5 m, max_level: 6 m, level: 3.5 m}
  hamlet-tank: {volume: 120 m3, max_level: 3 m, level: 2 m}
zones:
  village: {demand: 12 L/s}
  hamlet: {demand: 1.5 L/s}
pumps:
  borehole:
    from: well
    to: tower
    flow: 25 L/s
    head: 70 m
    max_starts: 4
    rule: {tank: tower, on_below: 3 m, off_above: 5 m}
pipes:
  main: {from: tower, to: village}
  hamlet-main: {from: hamlet-tank, to: hamlet}
valves:
  hamlet-inlet: {from: tower, to: hamlet-tank, max_flow: 4 L/s}
tariffs:
  grid:
    rates:
      - {from: 00:00, price: 0.09 EUR/kWh}
      - {from: 08:00, price: 0.17 EUR/kWh}

tags:
  LT-101: {measures: tower.level, unit: "%", node: ns=3;s=Tower.Level}
  FT-101: {measures: borehole.flow, unit: m3/h, node: ns=3;s=Borehole.Flow}
  P-101.RUN: {measures: borehole.status, node: ns=3;s=Borehole.Running}
  P-101.TRIP: {measures: borehole.fault, node: ns=3;s=Borehole.Tripped}
  LT-201: {measures: hamlet-tank.level, topic: rtu/hamlet, field: level}
  FT-201: {measures: hamlet-inlet.flow, topic: rtu/hamlet, field: flow}

gateways:
  opcua:
    endpoint: opc.tcp://plc.example:4840
    certificate: pki/gateway.der
    private_key: pki/gateway.key
    server_certificate: pki/plc.der
    user: clearwell
    heartbeat: ns=3;s=Clearwell.Heartbeat
    alarm: ns=3;s=Clearwell.Alarm
    writes:
      borehole: {value: ns=3;s=Clearwell.Borehole.Run, remote: ns=3;s=Clearwell.Borehole.Remote}
  mqtt:
    broker: mqtts://broker.example:8883
    ca_file: pki/authority.pem
    user: clearwell
    writes: [hamlet-inlet]
