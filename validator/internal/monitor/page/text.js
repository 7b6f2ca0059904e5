// Everything from the node goes into the page as text nodes, never as markup.
export function el(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child !== "" && child != null));
  return node;
}

// fill leaves unchanged content alone, so that text stays selected across updates.
export function fill(id, ...children) {
  const target = document.getElementById(id);
  const next = target.cloneNode();
  next.append(...children);
  if (!target.isEqualNode(next)) target.replaceChildren(...next.childNodes);
}

export const number = (n) => n.toLocaleString("en-US");
export const words = (name) => name.replaceAll("_", " ");
export const join = (...parts) => parts.filter(Boolean).join(" · ");
export const title = (left, right) => el("div", "title", left, right);

export function duration(seconds) {
  if (seconds < 0.00095) return "<1 ms";
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 60) return `${+seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

export const timeOfDay = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });
