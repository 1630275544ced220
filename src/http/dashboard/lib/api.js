// Calls to the API. Paths are relative, so that a proxy may serve botplane under a prefix.

const READ_MS = 20_000;
const WRITE_MS = 120_000;

export class Failure extends Error {
  /** `status` is 0 if no answer came. */
  constructor(status, message) {
    super(message);
    this.status = status;
  }

  get isOutage() {
    return [0, 502, 503, 504].includes(this.status);
  }
}

/** path`api/v1/bots/${id}` encodes what is put into it. */
export function path(texts, ...ids) {
  if (ids.some((id) => id === "." || id === "..")) {
    throw new Failure(400, "A browser cannot ask for an id of one or two dots. Use the API.");
  }
  return String.raw(texts, ...ids.map(encodeURIComponent));
}

export function withQuery(url, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  return given.length ? `${url}?${new URLSearchParams(given)}` : url;
}

export const get = (url, query, signal) => call("GET", withQuery(url, query), undefined, signal);
export const post = (url, body) => call("POST", url, body);
export const put = (url, body) => call("PUT", url, body);
export const patch = (url, body) => call("PATCH", url, body);
export const remove = (url) => call("DELETE", url);

async function call(method, url, body, signal) {
  const timeout = AbortSignal.timeout(method === "GET" ? READ_MS : WRITE_MS);
  try {
    const response = await open(url, {
      method,
      body: JSON.stringify(body),
      headers: body ? { "Content-Type": "application/json" } : {},
      signal: signal ? AbortSignal.any([signal, timeout]) : timeout,
    });
    return response.status === 204 ? null : await response.json();
  } catch (error) {
    if (error instanceof Failure) throw error;
    const doubt = method === "GET" ? "" : " The request may or may not have been carried out.";
    throw new Failure(0, `botplane does not answer.${doubt}`);
  }
}

let signedOut = () => {};

export function whenSignedOut(callback) {
  signedOut = callback;
}

export async function open(url, options) {
  const response = await fetch(url, { cache: "no-store", ...options });
  setClock(Date.parse(response.headers.get("Date")));
  if (response.ok) return response;
  if (response.status === 401) signedOut();
  const body = await response.json().catch(() => null);
  throw new Failure(response.status, explain(body) ?? `botplane answered ${response.status}.`);
}

/** Each family of routes spells its errors in its own way. */
function explain(body) {
  const { detail, error } = body ?? {};
  if (Array.isArray(detail)) return detail.map((p) => `${p.loc.at(-1)}: ${p.msg}`).join("; ");
  if (error?.details) return error.details.map((p) => `${p.field}: ${p.message}`).join("; ");
  return detail ?? error?.message ?? error?.replaceAll("_", " ");
}

const CLOCK_SLACK_MS = 3000;
let clockError = 0;

function setClock(serverTime) {
  const error = serverTime - Date.now();
  if (Math.abs(error - clockError) > CLOCK_SLACK_MS) {
    clockError = Math.abs(error) > CLOCK_SLACK_MS ? error : 0;
  }
}

/** The server's time, so that ages are right on a device whose clock is not. */
export const now = () => Date.now() + clockError;

/** `crypto.randomUUID` is missing from pages that are not served over HTTPS. */
export function newId() {
  const digit = () => (crypto.getRandomValues(new Uint8Array(1))[0] % 16).toString(16);
  return "xxxxxxxx-xxxx-4xxx-8xxx-xxxxxxxxxxxx".replaceAll("x", digit);
}
