// The one stream of events that a tab has. It carries only the domains that something on the page
// is watching, and never heartbeats.

import { withQuery } from "../lib/api.js";
import { Stream } from "../lib/stream.js";

let watches = [];
let stream = null;
let life = null;

export const liveFailure = () => stream?.failure;

export function follow(those) {
  watches = those;
  const domains = new Set(watches.flatMap((watch) => watch.on));
  const url = withQuery("api/v1/live", { domain: [...domains].sort().join() });
  if (url === stream?.url) return;
  life?.abort();
  life = new AbortController();
  stream = domains.size ? new Stream(url, { onOpen, onData, signal: life.signal }) : null;
}

/** Whatever happened while it was closed is made up for by asking again. */
function onOpen() {
  for (const watch of watches) if (watch.on.length) watch.nudge();
}

function onData(texts) {
  const events = texts.map((text) => JSON.parse(text));
  for (const watch of watches) {
    if (events.some((event) => watch.on.includes(event.domain) && watch.about(event)))
      watch.nudge();
  }
}
