// One signal: its stages on a time axis, and the models' decisions side by side.

import { button, show } from "../lib/actions.js";
import { get, path } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { milliseconds, number, percent, words } from "../lib/format.js";
import * as ui from "../lib/parts.js";
import { stages } from "./stages.js";

export function signal(page, id) {
  const known = new Map();
  const watched = page.watch(
    async (get) => {
      const found = await get(path`api/v1/events/${id}`);
      for (const { model } of found.decisions) {
        known.set(model, known.get(model) ?? (await decisionOf(get, found, model)));
      }
      return found;
    },
    { on: ["signals"], about: (event) => event.data.event_id === id },
  );

  const decisions = ({ decisions }) =>
    decisions.length
      ? h(
          "div.cards",
          decisions.map((brief) => card(known.get(brief.model) ?? brief)),
        )
      : ui.empty("No model has decided.");

  return () => {
    const found = watched.value;
    return [
      ui.heading(found ? `${found.symbol} · ${words(found.signal_direction)}` : "Signal", {
        parent: ui.link("Signals", ["signals"]),
        marks: found && ui.badge(found.status),
      }),
      ui.loaded(watched, () => [
        ui.panel(null, null, details(found)),
        ui.panel("Stages", null, stages(found.timeline)),
        ui.panel("Decisions", null, decisions(found)),
      ]),
    ];
  };
}

/** Decisions are listed by time, and the timeline says when each was made. */
async function decisionOf(get, { event_id, symbol, timeline }, model) {
  const step = timeline.find((s) => s.status === "MODEL_DONE" && s.details.model === model);
  const at = Date.parse(step.timestamp);
  const [since, until] = [at - 1, at + 50].map((time) => new Date(time).toISOString());
  const { items } = await get("api/v1/decisions", { model, symbol, since, until, limit: 100 });
  const listed = items.find((decision) => decision.event_id === event_id);
  return listed && get(path`api/v1/decisions/${listed.id}`);
}

function details(signal) {
  const flags = Object.entries(signal.enriched?.quality_flags ?? {}).flatMap(([kind, found]) =>
    found.map((flag) => ui.chip(`${words(kind)}: ${flag}`, "warn")),
  );
  return ui.facts({
    Type: words(signal.event_type),
    Entry: number(signal.entry_price),
    Size: number(signal.size),
    Liquidation: number(signal.liquidation_price),
    Source: ui.link(signal.source, ["signals"], { source: signal.source }),
    Sent: ui.when(signal.ts_utc),
    Received: ui.when(signal.received_at),
    Features: signal.enriched?.feature_profile,
    "Market data": signal.enriched && (flags.length ? h("span.marks", flags) : "Complete"),
    Id: ui.code(signal.event_id),
  });
}

function card({ model, decision, confidence, ...more }) {
  return h(
    "article.card",
    { key: model, "aria-label": model },
    h("header", h("h3", model), ui.badge(decision)),
    h("span.gauge", ui.meter(confidence), `${percent(confidence)} confident`),
    more.id && reasoning(model, more),
  );
}

function reasoning(model, { id, size_pct, entry_plan, risk_plan, reasons, model_meta }) {
  const { model_version, latency_ms, tokens_used } = model_meta;
  async function showPrompt() {
    const { instructions, data } = await get(path`api/v1/decisions/${id}/prompt`);
    const part = (title, text) => [h("h3", title), h("pre", { tabindex: 0 }, text)];
    show(`What ${model} was given`, part("Instructions", instructions), part("Data", data));
  }
  return [
    ui.facts({
      Size: `${size_pct}%`,
      Entry: entry_plan && `${words(entry_plan.type)}, ${entry_plan.offset_bps} bps`,
      Stop: risk_plan && stop(risk_plan),
    }),
    h(
      "ul",
      reasons.map((reason) => h("li", reason)),
    ),
    h(
      "footer",
      h(
        "span.minor",
        `${model_version} · ${milliseconds(latency_ms)} · ${number(tokens_used)} tokens`,
      ),
      button("Prompt", showPrompt, "link"),
    ),
  ];
}

function stop({ stop_method, stop_level, atr_multiple, trail_pct }) {
  const terms = [
    words(stop_method),
    stop_level && `at ${number(stop_level)}`,
    atr_multiple && `× ${atr_multiple}`,
    trail_pct && `${trail_pct}%`,
  ];
  return terms.filter(Boolean).join(" ");
}
