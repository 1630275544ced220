// A signal's timeline as bars on one time axis.

import { h } from "../lib/dom.js";
import { milliseconds, utc, words } from "../lib/format.js";
import { link } from "../lib/parts.js";

const TICKS = [0, 0.25, 0.5, 0.75, 1];
const NAMES = { ENQUEUED: "Stored", ENRICHED: "Market data", MODEL_DONE: "decided" };
const TONES = {
  PUBLISHED: "good",
  RETRYING: "warn",
  REJECTED: "warn",
  DEAD_LETTERED: "bad",
  FAILED: "bad",
};

export function stages(timeline) {
  const bars = barsOf(timeline);
  const whole = Math.max(1, ...bars.map((bar) => bar.end));
  const share = (ms) => `${(ms / whole) * 100}%`;
  const row = ({ step, start, end }) =>
    h(
      "li",
      h("span.label", nameOf(step)),
      h(
        "span.track",
        { title: utc(step.timestamp) },
        h("span.bar", {
          class: TONES[step.status],
          style: { left: share(start), width: share(end - start) },
        }),
      ),
      h("span.figure", end > start ? milliseconds(end - start) : `at ${milliseconds(end)}`),
      step.details?.reason && h("span.why", why(step.details)),
    );
  const tick = (part) =>
    h("span", { style: { left: share(part * whole) } }, milliseconds(part * whole));
  return h(
    "ol.stages",
    bars.map(row),
    h("li", { "aria-hidden": true }, h("span.label"), h("span.axis", TICKS.map(tick))),
  );
}

/** Models run side by side: a model's bar starts at its own last step, or else at enrichment. */
function barsOf([first, ...steps]) {
  const lastOf = new Map();
  let [previous, enriched] = [0, 0];
  return steps.map((step) => {
    const end = Math.max(0, Date.parse(step.timestamp) - Date.parse(first.timestamp));
    const model = step.details?.model;
    const began = model ? (lastOf.get(model) ?? enriched) : previous;
    const isMoment = ["REQUEUED", "PUBLISHED", "FAILED"].includes(step.status);
    if (model) lastOf.set(model, end);
    if (step.status === "ENRICHED") enriched = end;
    previous = end;
    return { step, start: isMoment ? end : Math.min(began, end), end };
  });
}

function nameOf({ status, details }) {
  const name = NAMES[status] ?? words(status);
  return details?.model ? `${details.model} ${name.toLowerCase()}` : name;
}

const why = ({ reason_code, reason, dlq_id }) => [
  `${reason_code}: ${reason} `,
  dlq_id && link("Dead letters", ["dead-letters"]),
];
