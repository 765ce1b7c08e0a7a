// Making elements. Text from hosts, voters and operators only ever becomes a text node.

export const byId = (id) => document.getElementById(id);

/** `children` may be nested in arrays, and those that are false or empty are left out. */
export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.flat(Infinity).filter(Boolean));
  return node;
}

/** Keys, hashes and addresses, which read the same way in every language. */
export const literal = (className, text) => element("bdi", className, text);

export function headerCell(scope, ...children) {
  return Object.assign(element("th", "", children), { scope });
}
