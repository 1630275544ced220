// Which view each address shows. A view is handed its page and the rest of the address, and gives
// the function that describes it.

import { account } from "../views/account.js";
import { addBot } from "../views/add-bot.js";
import { bot } from "../views/bot.js";
import { commands } from "../views/commands.js";
import { deadLetters } from "../views/dead-letters.js";
import { fleetCommand } from "../views/fleet-command.js";
import { fleet } from "../views/fleet.js";
import { incidents } from "../views/incidents.js";
import { instance } from "../views/instance.js";
import { instances } from "../views/instances.js";
import { jobs } from "../views/jobs.js";
import { log } from "../views/log.js";
import { models } from "../views/models.js";
import { settings } from "../views/settings.js";
import { signal } from "../views/signal.js";
import { signals } from "../views/signals.js";
import { ssh } from "../views/ssh.js";
import { users } from "../views/users.js";

const ROUTES = [
  { step: "bots", title: "Fleet", group: "Bots", list: fleet, one: bot },
  { step: "add-bot", title: "Add a bot", list: addBot },
  { step: "incidents", title: "Incidents", group: "Bots", list: incidents },
  { step: "commands", title: "Commands", group: "Bots", list: commands },
  { step: "fleet-commands", title: "Command to many bots", one: fleetCommand },
  { step: "jobs", title: "Jobs", group: "Bots", list: jobs },
  { step: "signals", title: "Signals", group: "Pipeline", list: signals, one: signal },
  { step: "dead-letters", title: "Dead letters", group: "Pipeline", list: deadLetters },
  { step: "models", title: "Models", group: "Pipeline", list: models },
  {
    step: "instances",
    title: "Instances",
    group: "Hosting",
    list: instances,
    one: instance,
    forUsers: true,
  },
  { step: "ssh", title: "SSH", group: "Hosting", list: ssh, forUsers: true },
  { step: "log", title: "Log", group: "System", list: log },
  { step: "users", title: "Users", group: "System", list: users },
  { step: "settings", title: "Settings", group: "System", list: settings },
  { step: "account", title: "Account", list: account, forUsers: true },
];

export const routesFor = (me) => ROUTES.filter((route) => me.role === "admin" || route.forUsers);
