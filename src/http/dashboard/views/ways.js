// The ways in which a bot can join: the scopes that each needs, and what to paste.
//
// `paste` is handed the bot's `id` and `key`, botplane's `url`, and the way's `address` if it asks
// for one. It gives texts by their labels.

const quoted = (text) =>
  /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;

const exports = (variables) =>
  Object.entries(variables)
    .map(([name, value]) => `export ${name}=${quoted(value)}`)
    .join("\n");

/** An id that looks like a flag must be joined to its own. */
const idFlag = (id) => `--id${id.startsWith("-") ? "=" : " "}${quoted(id)}`;

/** An id as one step of a path, or one token of a subject. */
const token = (id) =>
  encodeURIComponent(id).replace(
    /[.!'()*]/g,
    (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`,
  );

const INSTALLED = "The bot's machine needs botplane or its small client installed.";

const PYTHON = `from botplane.client import Bot

bot = Bot(version="1.0")


@bot.on("STOP")
def stop(command):
    bot.stop()


with bot:
    while bot.sleep(5):
        pass  # your strategy`;

const NODE = (id) => `import { connect } from "@nats-io/transport-node";

const { BOT_NATS_SERVER: servers, BOTPLANE_BOT_ID: user, BOTPLANE_API_KEY: pass } = process.env;
const nats = await connect({ servers, user, pass, maxReconnectAttempts: -1 });
const beat = () => nats.publish("botplane.heartbeat.${token(id)}", JSON.stringify({ bot_id: user }));
beat();
setInterval(beat, 10_000);`;

const ALERT = `{
  "ticker": "{{ticker}}",
  "action": "{{strategy.order.action}}",
  "market_position": "{{strategy.market_position}}",
  "price": "{{strategy.order.price}}",
  "contracts": "{{strategy.order.contracts}}",
  "time": "{{timenow}}"
}`;

export const WAYS = {
  python: {
    title: "Python client",
    scopes: ["heartbeat", "commands", "data"],
    maySignal: true,
    note: () => INSTALLED,
    paste: ({ id, key, url }) => ({
      Shell: exports({ BOTPLANE_URL: url, BOTPLANE_BOT_ID: id, BOTPLANE_API_KEY: key }),
      "bot.py": PYTHON,
    }),
  },
  run: {
    title: "Any program, with botplane run",
    scopes: ["heartbeat", "commands"],
    note: () => `Put your own command after the two dashes. STOP ends it. ${INSTALLED}`,
    paste: ({ id, key, url }) => ({
      Shell: `${exports({ BOTPLANE_URL: url, BOTPLANE_API_KEY: key })}
botplane run ${idFlag(id)} -- python bot.py`,
    }),
  },
  freqtrade: {
    title: "freqtrade",
    scopes: ["heartbeat", "commands"],
    address: ["freqtrade's API", () => "http://127.0.0.1:8080"],
    note: () =>
      "Run it in freqtrade's folder: it logs in as api_server in user_data/config.json or " +
      `config.json says. For another file, add --config. ${INSTALLED}`,
    paste: ({ id, key, url, address }) => ({
      Shell: `${exports({ BOTPLANE_URL: url, BOTPLANE_API_KEY: key })}
botplane connect freqtrade ${idFlag(id)} --url ${quoted(address)}`,
    }),
  },
  webhook: {
    title: "TradingView webhook",
    scopes: ["signals"],
    note: () =>
      "Put these in an alert on a strategy. TradingView must be able to reach this address, on " +
      "port 443 or 80. The URL holds the key, so keep it secret.",
    paste: ({ key, url }) => ({ "Webhook URL": `${url}/hooks/${key}/signal`, Message: ALERT }),
  },
  http: {
    title: "Plain HTTP",
    scopes: ["heartbeat", "commands", "data"],
    maySignal: true,
    note: () => "Repeat both every ten seconds. The second fetches the bot's commands.",
    paste: ({ id, key, url }) => ({
      Shell: `${exports({ BOTPLANE_URL: url, BOTPLANE_API_KEY: key })}
curl -fsS -H "x-api-key: $BOTPLANE_API_KEY" "$BOTPLANE_URL/ingest/heartbeat" \\
  -d ${quoted(JSON.stringify({ bot_id: id }))}
curl -fsS -H "x-api-key: $BOTPLANE_API_KEY" \\
  "$BOTPLANE_URL/instances/${token(id)}/commands/pending"`,
    }),
  },
  ping: {
    title: "A ping, from cron or a script",
    scopes: ["heartbeat"],
    note: () => "Run it after each run. Give the bot a schedule on its page, to say when it is due.",
    paste: ({ id, key, url }) => ({
      Shell: `curl -fsS ${quoted(`${url}/ping/${key}/${token(id)}`)}`,
    }),
  },
  nats: {
    title: "NATS",
    scopes: ["heartbeat", "commands"],
    maySignal: true,
    address: ["NATS server", () => `nats://${location.hostname}:4222`],
    note: (id) =>
      "With any NATS client, the user is the bot's id and the password is its key. This one needs " +
      `npm install @nats-io/transport-node. Commands come on botplane.bot.${token(id)}.commands.`,
    paste: ({ id, key, address }) => ({
      Shell: exports({ BOT_NATS_SERVER: address, BOTPLANE_BOT_ID: id, BOTPLANE_API_KEY: key }),
      "bot.mjs": NODE(id),
    }),
  },
};
