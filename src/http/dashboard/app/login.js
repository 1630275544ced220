// The login form. With a session, the same address serves the dashboard.

import { get, post } from "../lib/api.js";

const form = document.querySelector("form");
const problem = form.querySelector("[role=alert]");

form.onsubmit = async (event) => {
  event.preventDefault();
  if (form.ariaBusy) return;
  form.ariaBusy = "true";
  try {
    await post("api/v1/auth/login", Object.fromEntries(new FormData(form)));
    location.reload();
  } catch (error) {
    Object.assign(problem, { textContent: error.message, hidden: false });
    form.ariaBusy = null;
    form.elements.password.select();
  }
};

const about = await get("api/v1/about").catch(() => null);
form.querySelector(".simulated").hidden = !about?.demo;
