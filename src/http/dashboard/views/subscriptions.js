// The panel of a bot's subscriptions: what it trades, on which broker account.

import {
  ask,
  button,
  checkField,
  choiceField,
  confirmButton,
  field,
  parseJson,
} from "../lib/actions.js";
import { path, put, remove } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { number } from "../lib/format.js";
import * as ui from "../lib/parts.js";

const ALL = { limit: 1000 };

export function subscriptions(page, botId) {
  const url = (accountId) => path`api/v1/bots/${botId}/subscriptions/${accountId}`;
  const data = page.watch(
    async (get) => ({
      held: (await get(path`api/v1/bots/${botId}/subscriptions`, ALL)).items,
      accounts: (await get("api/v1/broker-accounts", ALL)).items,
    }),
    { on: ["accounts"] },
  );

  function nameOf(accountId) {
    const account = data.value.accounts.find(({ id }) => id === accountId);
    return account ? `${account.broker} ${account.account_number}` : accountId;
  }

  function edit(title, accountIds, { active, tickers }) {
    ask({
      title,
      body: [
        choiceField(
          "Account",
          "account",
          accountIds.map((id) => [id, nameOf(id)]),
        ),
        field("Tickers", "tickers", {
          rows: 8,
          required: true,
          value: tickers && JSON.stringify(terms(tickers), null, 2),
          placeholder: '{"AAPL": {"quantity": 10}}',
          help: "A ticker that is left out goes, and its saved state with it.",
        }),
        checkField("Active", "active", active),
      ],
      confirm: "Save",
      submit: (given) =>
        put(url(given.account), {
          active: "active" in given,
          tickers: parseJson("Tickers", given.tickers),
        }),
    });
  }

  function add() {
    const { held, accounts } = data.value;
    const free = accounts
      .map(({ id }) => id)
      .filter((id) => !held.some((s) => s.account_id === id));
    if (!free.length) throw new Error("There is no other broker account. Add one under Settings.");
    edit("New subscription", free, { active: true });
  }

  const actions = (held) => [
    button("Edit", () => edit("Edit subscription", [held.account_id], held)),
    confirmButton(
      "End",
      `End the subscription to ${nameOf(held.account_id)}?`,
      "The bot no longer gets this account, or the state that it saved for it.",
      () => remove(url(held.account_id)),
    ),
  ];

  return () =>
    ui.panel(
      "Subscriptions",
      data.value && button("Subscribe", add),
      ui.loaded(data, ({ held }) =>
        ui.table(held, {
          key: (s) => s.account_id,
          none: "No subscriptions.",
          columns: [
            ["Account", (s) => ui.twoLines(nameOf(s.account_id), !s.active && "Inactive")],
            ["Tickers", ({ tickers }) => h("span.marks", Object.entries(tickers).map(ticker))],
            ui.actionsColumn(actions),
          ],
        }),
      ),
    );
}

const ticker = ([symbol, { quantity }]) => ui.chip(`${symbol} × ${number(quantity)}`);

const terms = (tickers) =>
  Object.fromEntries(Object.entries(tickers).map(([s, { ticker_id, ...rest }]) => [s, rest]));
