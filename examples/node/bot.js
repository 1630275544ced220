// A bot that needs nothing but NATS. It heartbeats, has a signal judged, and obeys STOP.
//
//     npm install
//     BOT_NATS_SERVER=nats://127.0.0.1:4222 BOTPLANE_BOT_ID=node-1 BOTPLANE_API_KEY=bpk_... node bot.js
//
// Its key needs the scopes heartbeat, commands and signals.
import { randomUUID } from "node:crypto";
import { connect } from "@nats-io/transport-node";

const { BOT_NATS_SERVER: servers, BOTPLANE_BOT_ID: id, BOTPLANE_API_KEY: key } = process.env;
if (!servers || !id || !key) {
  console.error("Set BOT_NATS_SERVER, BOTPLANE_BOT_ID and BOTPLANE_API_KEY");
  process.exit(2);
}

// In a subject, an id keeps its letters, digits, "-", "_" and "~". The rest is percent-encoded.
const escape = (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`;
const token = encodeURIComponent(id).replace(/[.!'()*]/g, escape);
const own = `botplane.bot.${token}`;
const run = randomUUID();

const nats = await connect({
  servers: servers.split(","),
  user: id,
  pass: key,
  maxReconnectAttempts: -1,
  waitOnFirstConnect: true,
});

async function request(subject, body) {
  const reply = (await nats.request(subject, JSON.stringify(body), { timeout: 10_000 })).json();
  if (reply.error) throw new Error(reply.error.description ?? reply.error);
  return reply;
}

const warn = (error) => console.error(error.message);

const heartbeat = (status) =>
  request(`botplane.heartbeat.${token}`, { bot_id: id, run_id: run, status }).catch(warn);

// An ack may be stored though its reply is lost, and the command then does not come again.
async function ack(command, status, reason) {
  const body = { command_id: command.command_id, status, reason, claim: run };
  for (let attempt = 1; ; attempt++) {
    try {
      return await request(`${own}.ack`, body);
    } catch (error) {
      if (error.name !== "TimeoutError" || attempt === 5) throw error;
    }
  }
}

async function obey(command) {
  if (command.command_type !== "STOP") {
    return ack(command, "FAILED", "This bot knows only STOP");
  }
  await ack(command, "ACCEPTED"); // It throws if the command has expired, or another process has it.
  clearInterval(beating);
  console.log("stopping");
  await ack(command, "COMPLETED").catch(warn);
  await heartbeat("STOPPED");
  await nats.close();
}

const beating = setInterval(heartbeat, 10_000, "RUNNING");
await heartbeat("RUNNING");

nats.subscribe(`${own}.decisions`, {
  callback: (error, message) => {
    if (error) return warn(error);
    const { model, symbol, decision } = message.json();
    console.log(`decision ${model} ${symbol} ${decision.decision}`);
  },
});

request(`${own}.signal`, {
  event_type: "OPEN_SIGNAL",
  symbol: "BTC",
  signal_direction: "long",
  entry_price: 42000.5,
  size: 0.1,
  ts_utc: new Date().toISOString(),
  idempotency_key: run,
}).then(({ event_id }) => console.log(`signal ${event_id}`), warn);

// A command whose ack did not get through comes again.
for await (const message of nats.subscribe(`${own}.commands`)) {
  if (!nats.isClosed()) await obey(message.json()).catch(warn);
}

const failure = await nats.closed(); // as when its key was revoked
if (failure) warn(failure);
process.exit(failure ? 1 : 0);
