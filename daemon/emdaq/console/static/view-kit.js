// What a method's view may import. These names are public; docs/writing-a-method.md describes them.

export { fact } from "./format.js";
export { axis, curve, logAxis, points } from "./plot.js";
