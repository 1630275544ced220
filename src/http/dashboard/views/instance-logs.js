// An instance's output as it is written. It keeps to the end unless you scroll up.

import { h, redraw } from "../lib/dom.js";
import * as ui from "../lib/parts.js";

const TAIL = 500;
const MAX_LINES = 1000;
const MAX_WHILE_READING = 5000;
const COLOURS = /\x1b\[[0-9;]*[A-Za-z]/g;

export function instanceLogs(page, url) {
  let lines = [];
  let serial = 0;
  let startsOver = false;
  let following = true;
  let scrolledTo = 0;

  const stream = page.stream(`${url}/logs?tail=${TAIL}`, {
    onOpen: () => (startsOver = true),
    onData(texts) {
      if (startsOver) [lines, serial, startsOver] = [[], 0, false];
      const added = texts.map((text) => ({ key: serial++, text: text.replace(COLOURS, "") }));
      lines = lines.concat(added).slice(following ? -MAX_LINES : -MAX_WHILE_READING);
      redraw();
    },
  });

  function onscroll({ target }) {
    const isAtEnd = target.scrollHeight - target.scrollTop - target.clientHeight < 8;
    if (isAtEnd || target.scrollTop < scrolledTo) following = isAtEnd;
    scrolledTo = target.scrollTop;
    redraw();
  }

  function afterDraw(element) {
    if (following) element.scrollTop = element.scrollHeight;
  }

  function follow() {
    following = true;
    redraw();
  }

  return () => {
    const wanted = page.query.find?.toLowerCase() ?? "";
    const shown = lines.filter(({ text }) => text.toLowerCase().includes(wanted));
    return ui.panel(
      null,
      null,
      ui.toolbar(
        ui.textFilter(page, "find", "Filter lines"),
        !following && h("button", { onclick: follow }, "Follow"),
        stream.failure ? ui.badge("reconnecting") : ui.badge("streaming", "good"),
      ),
      stream.failure?.status && ui.notice("bad", stream.failure.message),
      h(
        "div.output",
        {
          role: "log",
          "aria-label": "Output",
          "aria-live": "off",
          tabindex: 0,
          onscroll,
          afterDraw,
        },
        shown.map(({ key, text }) => h("div", { key }, text)),
        !shown.length && h("div.minor", lines.length ? "No line matches." : "No output yet."),
      ),
    );
  };
}
