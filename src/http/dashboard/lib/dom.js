// Describing elements, and bringing the page in line with a description.
//
// Text only ever becomes text nodes. An element that is described again is kept, and with it its
// focus, selection, scroll position and input. `key` says which is which in a list that changes.

const PROPERTIES = new Set(["defaultValue", "defaultChecked", "indeterminate"]);
const CONTROLLED = ["value", "checked"];
const drawn = new WeakMap();

class Tag {
  constructor(name, props, children) {
    Object.assign(this, { name, props, children });
  }
}

/** `h("a.quiet", { href }, "text")`. The props may be left out. */
export function h(selector, ...children) {
  const [name, ...classes] = selector.split(".");
  const props = children[0]?.constructor === Object ? { ...children.shift() } : {};
  props.class = [...classes, props.class].filter(Boolean).join(" ") || null;
  return new Tag(name, props, children);
}

export function draw(parent, children) {
  const state = stateOf(parent);
  const nodes = new Map();
  let place = 0;
  const pairs = children.flat(Infinity).map((child) => {
    const name = child instanceof Tag ? child.name : "";
    let id = child?.props?.key == null ? `${name} at ${place++}` : `${name} is ${child.props.key}`;
    while (nodes.has(id)) id += " again";
    const node = state.nodes.get(id) ?? (name ? document.createElement(name) : new Text());
    nodes.set(id, node);
    return [node, child];
  });
  for (const [id, node] of state.nodes) if (!nodes.has(id)) node.remove();
  state.nodes = nodes;

  let next = parent.firstChild;
  for (const [node, child] of pairs) {
    if (node === next) next = next.nextSibling;
    else if (node.isConnected && parent.moveBefore) parent.moveBefore(node, next);
    else parent.insertBefore(node, next);
    if (child instanceof Tag) update(node, child);
    else write(node, child == null || child === false ? "" : String(child));
  }
}

function stateOf(element) {
  if (!drawn.has(element)) drawn.set(element, { props: {}, nodes: new Map() });
  return drawn.get(element);
}

function write(node, text) {
  if (node.data !== text) node.data = text;
}

function update(element, { props, children }) {
  const state = stateOf(element);
  for (const name in { ...state.props, ...props }) {
    if (props[name] !== state.props[name]) set(element, name, props[name]);
  }
  state.props = props;
  draw(element, children);
  for (const name of CONTROLLED) {
    if (name in props && element[name] !== props[name]) element[name] = props[name];
  }
  props.afterDraw?.(element);
}

function set(element, name, value) {
  if (name === "key" || name === "afterDraw" || CONTROLLED.includes(name)) return;
  if (name.startsWith("on") || PROPERTIES.has(name)) element[name] = value ?? null;
  else if (name === "style") Object.assign(element.style, value);
  else if (name.startsWith("aria-") && value != null) element.setAttribute(name, value);
  else if (value == null || value === false) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? "" : value);
}

let describe = () => [];
let frame = 0;

export function mount(description) {
  describe = description;
  redraw();
}

/** However often it is called, the page is drawn once a frame at most. */
export function redraw() {
  frame ||= requestAnimationFrame(() => {
    frame = 0;
    draw(document.body, describe());
  });
}
