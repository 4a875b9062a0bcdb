// The units that the site on view asks for. The service sends and takes metres, L/s and m³.

const GALLON_L = 3.785411784;
const FOOT_M = 0.3048;

// Each unit's symbol, and how many of the service's units it is.
const SYSTEMS = {
  si: {
    height: ["m", 1],
    pressure: ["m", 1],
    flow: ["L/s", 1],
    volume: ["m³", 1],
    largeVolume: ["hm³", 1e6],
    energy: ["kWh/m³", 1],
  },
  us: {
    height: ["ft", FOOT_M],
    pressure: ["psi", 0.70307],
    flow: ["gpm", GALLON_L / 60],
    volume: ["gal", GALLON_L / 1e3],
    largeVolume: ["MG", 1e3 * GALLON_L],
    energy: ["kWh/kgal", 1 / GALLON_L],
  },
};
let system = SYSTEMS.si;

export function useUnits(name) {
  system = SYSTEMS[name] ?? SYSTEMS.si;
}

export const unitOf = (quantity) => system[quantity][0];
export const inUnits = (quantity, value) => value / system[quantity][1];
export const fromUnits = (quantity, value) => value * system[quantity][1];
