// node run.mjs plan|install, on the host. Takes { secrets, flags, directory } on stdin, and prints its
// part of the host's report, which is safe to show.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";

// Not JSON.parse, whose errors quote their input.
const { secrets, flags, directory } = parsed(await text(process.stdin));
const cwd = directory.replace(/^~(?=\/|$)/, homedir);

function mistake() {
  if (secrets?.constructor !== Object) {
    return "installer_secrets must map variable names to text";
  }
  for (const [name, value] of Object.entries(secrets)) {
    if (!/^[A-Za-z_]\w*$/.test(name)) {
      return "installer_secrets has a key that is not a variable name";
    }
    // YAML reads 0123 as 83, and Ansible looks up an unset variable as "".
    if (typeof value !== "string") {
      return `installer_secrets: ${name} is not text; put it in quotes`;
    }
    if (value === "") {
      return `installer_secrets: ${name} is empty`;
    }
    if (/[\0\r\n]/.test(value)) {
      return `installer_secrets: ${name} is not one line of text`;
    }
  }
  if (!Array.isArray(flags)) {
    return "installer_arguments must be a list";
  }
  return existsSync(`${cwd}/`) ? undefined : `installer_directory: there is no folder ${cwd}`;
}

/** The installer masks only the secrets that the recipe names, and a step may print any. */
function mask(message) {
  return Object.values(secrets)
    .sort((a, b) => b.length - a.length)
    .reduce((masked, secret) => masked.replaceAll(secret, "[secret]"), message);
}

const shown = ({ category, message, hint }) => ({
  category,
  message: mask(message),
  hint: hint && mask(hint),
});

async function run(...command) {
  const child = spawn(
    join(import.meta.dirname, "bin/installer"),
    [...command, ...flags.map(String), join(import.meta.dirname, "recipe.json")],
    { cwd, env: { ...process.env, ...secrets }, stdio: ["ignore", "pipe", "pipe"] },
  );
  // It releases the disks, and then says how far it got.
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) {
    process.on(signal, () => child.kill(signal));
  }
  const [stdout, stderr, [status, signal]] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    once(child, "close"),
  ]);
  const said = mask(stderr).trim().split("\n").slice(-20).join("\n");
  const message = signal ? `the installer was ended by ${signal}` : said || `exit status ${status}`;
  return { stdout, unexplained: [{ category: "installer", message }] };
}

function parsed(json) {
  try {
    return JSON.parse(json);
  } catch {
    return {};
  }
}

async function plan() {
  const { stdout, unexplained } = await run("plan", "--json");
  const { ok, problems, warnings = [], destroys = [] } = parsed(stdout);
  return {
    status: ok ? "planned" : "refused",
    disks_touched: false,
    problems: problems?.map(shown) ?? unexplained,
    warnings: warnings.map(mask),
    destroys,
  };
}

async function install() {
  const { stdout, unexplained } = await run("install", "--events", "1");
  const events = stdout.split("\n").map(parsed);
  const end = events.find(({ type }) => type === "end");
  return {
    status: end?.ok ? "installed" : "failed",
    // After SIGKILL nobody knows.
    disks_touched: end?.disksTouched ?? true,
    problems: end ? (end.error?.problems ?? []).map(shown) : unexplained,
    warnings: events.filter(({ type }) => type === "warning").map(({ message }) => mask(message)),
  };
}

const message = mistake();
const report = message
  ? { status: "refused", disks_touched: false, problems: [{ category: "usage", message }] }
  : await { plan, install }[process.argv[2]]();
console.log(JSON.stringify(report));
