// Doing things: buttons, forms and dialogs that show when they are busy, and why they failed.

import { h, redraw } from "./dom.js";
import { hint, notice } from "./parts.js";

const TOAST_MS = 6000;
const MAX_TOASTS = 3;

let toasts = [];
let dialog = null;
let serial = 0;
let afterAction = async () => {};

/** Not after one that only opens a dialog. */
export function afterEachAction(callback) {
  afterAction = callback;
}

/** Good news goes by itself. Bad news stays until it is dismissed. */
export function toast(text, tone = "good") {
  const key = ++serial;
  toasts = [...toasts, { key, text, tone }].slice(-MAX_TOASTS);
  if (tone === "good") setTimeout(() => dismiss(key), TOAST_MS);
  redraw();
}

function dismiss(key) {
  toasts = toasts.filter((toast) => toast.key !== key);
  redraw();
}

/** The element is not disabled meanwhile, which would take its focus away. */
async function perform(element, action, failed = (error) => toast(error.message, "bad")) {
  if (element.ariaBusy) return;
  element.ariaBusy = "true";
  let outcome;
  try {
    const news = await (outcome = action());
    if (typeof news === "string") toast(news);
  } catch (error) {
    failed(error);
  }
  element.ariaBusy = null;
  redraw();
  if (outcome instanceof Promise) afterAction();
}

/** An `action` that gives a text has it shown. A `key` keeps the focus as the label changes. */
export function button(text, action, kind, key = text) {
  const onclick = (event) => perform(event.currentTarget, action);
  return h("button", { key, type: "button", class: kind, onclick }, text);
}

const valuesOf = (form) => Object.fromEntries(new FormData(form));

export function form(submit, ...content) {
  const onsubmit = (event) => {
    event.preventDefault();
    perform(event.target, () => submit(valuesOf(event.target), event.target));
  };
  return h("form.form", { onsubmit }, content);
}

/** A field that was typed in ignores what is stored, until this is called with what was saved. */
export function followStoredAgain(form, saved) {
  const fields = Object.keys(saved).map((name) => form.elements[name]);
  if (fields.some((field) => field.value !== saved[field.name])) return;
  for (const field of fields) field.defaultValue = field.value;
  form.reset();
}

/**
 * Opens a dialog. `body` and `confirm` may be functions, to be drawn afresh. If `submit` fails, the
 * dialog stays as it is and says why. It is handed the fields' values.
 */
export function ask(options) {
  dialog = { ...options, key: ++serial };
  redraw();
}

export const show = (title, ...body) => ask({ title, body, large: true });

export function confirmButton(text, title, body, submit) {
  return button(text, () =>
    ask({ title, body: h("p", body), confirm: text, danger: true, submit }),
  );
}

export function closeDialog() {
  document.querySelector("dialog")?.close();
}

function drawDialog(asked) {
  const current = (part) => (typeof part === "function" ? part() : part);
  const onclose = () => {
    if (dialog === asked) dialog = null;
    redraw();
  };
  const onsubmit = (event) => {
    event.preventDefault();
    const submit = async () => {
      asked.error = null;
      redraw();
      const news = await asked.submit(valuesOf(event.target));
      event.target.parentElement.close();
      return news;
    };
    perform(event.target, submit, (error) => {
      if (dialog === asked) asked.error = error.message;
      else toast(error.message, "bad");
    });
  };
  const afterDraw = (element) => {
    if (!asked.opened) element.showModal();
    asked.opened = true;
  };
  return h(
    "dialog",
    {
      key: asked.key,
      class: asked.large && "large",
      "aria-label": asked.title,
      onclose,
      afterDraw,
    },
    h(
      "form.form",
      { onsubmit },
      h("h2", asked.title),
      h("div.contents", current(asked.body)),
      asked.error && notice("bad", asked.error),
      h(
        "footer.actions",
        h("button", { type: "button", onclick: closeDialog }, asked.submit ? "Cancel" : "Close"),
        asked.submit &&
          h("button", { class: asked.danger ? "danger" : "primary" }, current(asked.confirm)),
      ),
    ),
  );
}

export function overlays() {
  const drawToast = ({ key, text, tone }) =>
    h(
      "div.toast",
      { key, class: tone },
      h("span", text),
      h("button.plain", { "aria-label": "Dismiss", onclick: () => dismiss(key) }, "×"),
    );
  return [h("div.toasts", { role: "status" }, toasts.map(drawToast)), dialog && drawDialog(dialog)];
}

const labelled = (label, control, help) =>
  h("div.field", h("label.field", h("span", label), control), help && hint(help));

export function field(label, name, { value, help, ...props } = {}) {
  const usual = { name, defaultValue: value ?? "", autocomplete: "off", spellcheck: "false" };
  return labelled(label, h(props.rows ? "textarea" : "input", { ...usual, ...props }), help);
}

export const secretField = (label, name, props) =>
  field(label, name, { type: "password", autocomplete: "new-password", ...props });

export function choiceField(label, name, choices, { value: chosen, ...props } = {}) {
  const option = ([value, text]) => h("option", { value, selected: value === chosen }, text);
  return labelled(label, h("select", { name, "aria-label": label, ...props }, choices.map(option)));
}

export const checkField = (label, name, defaultChecked = false) =>
  h("label.check", h("input", { type: "checkbox", name, defaultChecked }), label);

export const fieldGrid = (...fields) => h("div.fields", fields);

export function parseJson(label, text) {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new Error(`${label} is not valid JSON: ${error.message}`);
  }
}

/** For a text that is wanted elsewhere. One click selects it. */
export const copyable = (label, text) =>
  field(label, null, {
    value: text,
    rows: Math.max(3, text.split("\n").length),
    readonly: true,
    onfocus: (event) => event.target.select(),
  });
