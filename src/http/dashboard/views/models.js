// The models that judge signals, with their keys and limits.

import { ask, button, confirmButton, field, fieldGrid, secretField } from "../lib/actions.js";
import { patch, post, put, remove } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { milliseconds, number } from "../lib/format.js";
import * as ui from "../lib/parts.js";

const MODELS = ["chatgpt", "claude", "deepseek", "gemini"];
const url = (model) => `api/v1/llm-configs/${model}`;

export function models(page) {
  const list = page.watch((get) => get("api/v1/llm-configs"), { on: ["models"] });
  return () => [
    ui.heading("Models"),
    ui.loaded(list, ({ items }) =>
      h(
        "div.pairs",
        MODELS.map((model) =>
          panel(
            model,
            items.find((c) => c.model_name === model),
          ),
        ),
      ),
    ),
  ];
}

function panel(model, config) {
  if (!config) {
    return ui.panel(
      model,
      button("Set up", () => edit(model)),
      ui.empty("Not set up."),
    );
  }
  const { enabled, validation_status, last_validated_at } = config;
  const actions = [
    button("Test", () => test(model)),
    button(enabled ? "Disable" : "Enable", () => patch(url(model), { enabled: !enabled })),
    button("Edit", () => edit(model, config)),
    confirmButton(
      "Remove",
      `Remove ${model}?`,
      "Its key is dropped, and it is asked no more.",
      () => remove(url(model)),
    ),
  ];
  return ui.panel(
    model,
    actions,
    ui.facts({
      State: ui.badge(enabled ? "enabled" : "disabled"),
      Model: config.model_id,
      Key: ui.code(config.api_key_masked),
      "Time-out": milliseconds(config.timeout_ms),
      "Most tokens": number(config.max_tokens),
      Prompt: config.prompt_path ?? "Built in",
      "Last test":
        validation_status &&
        h(
          "span.marks",
          validation_status === "ok" ? ui.badge("passed", "good") : ui.badge("failed"),
          ui.when(last_validated_at),
        ),
    }),
  );
}

async function test(model) {
  const { success, message, latency_ms } = await post(`${url(model)}/test`);
  if (!success) throw new Error(`${model}: ${message}`);
  return `${model}: ${message} (${milliseconds(latency_ms)})`;
}

function edit(model, config) {
  const optional = (label, name, props) =>
    field(label, name, { value: config?.[name], placeholder: "The default", ...props });
  ask({
    title: `${config ? "Edit" : "Set up"} ${model}`,
    body: [
      secretField("API key", "api_key", {
        required: !config,
        placeholder: config && `Empty keeps ${config.api_key_masked}`,
      }),
      optional("Model id", "model_id"),
      fieldGrid(
        optional("Time-out in ms", "timeout_ms", { type: "number", min: 1, required: !!config }),
        optional("Most tokens", "max_tokens", { type: "number", min: 1, required: !!config }),
      ),
      optional("Prompt file", "prompt_path", { help: "A path in BOTPLANE_PROMPT_DIR." }),
    ],
    confirm: "Save",
    submit: (given) => {
      const body = Object.entries(given).map(([name, text]) => [name, text || null]);
      return (config ? patch : put)(url(model), Object.fromEntries(body));
    },
  });
}
