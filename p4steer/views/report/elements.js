// Making elements. Names reach the page only as text nodes, through `html` and `svg`.
const byId = (id) => document.getElementById(id);
const number = (value) => value.toLocaleString("en", { maximumSignificantDigits: 4 });

function html(tag, attributes, children = []) {
  return fill(document.createElement(tag), attributes, children);
}

function svg(tag, attributes, children = []) {
  return fill(document.createElementNS(byId("map").namespaceURI, tag), attributes, children);
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  for (const child of children) element.append(child);
  return element;
}

// Unlike replaceChildren(...children), this takes any number of them.
function show(id, children) {
  byId(id).replaceChildren();
  fill(byId(id), {}, children);
}

function swatch(colour, name) {
  return html("span", {}, [html("span", { class: "swatch", style: `background: ${colour}` }), name]);
}

