// The smallest front end: sudo node front-end.mjs recipe.json
import { spawn } from "node:child_process";
import { createInterface } from "node:readline";

// Descriptor 1 is the one that sudo and pkexec pass on.
const installer = spawn("installer", ["--events", "1", process.argv[2]], {
  stdio: ["ignore", "pipe", "ignore"],
});
// The installer releases the disks, and then sends its end event.
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.on(signal, () => installer.kill(signal));
}

let title = "Planning";
let percent = 0;
let end = { exitCode: 1, disksTouched: true, error: { message: "the installer was killed" } };
for await (const line of createInterface({ input: installer.stdout })) {
  const event = JSON.parse(line);
  if (event.type === "step-start") {
    title = event.title;
  }
  if (event.type === "progress") {
    percent = event.percent;
  }
  if (event.type === "warning") {
    console.log(`\r\x1b[KWarning: ${event.message}`);
  }
  if (event.type === "end") {
    end = event;
  }
  const bar = "#".repeat(Math.floor(percent / 4)).padEnd(25, "-");
  process.stdout.write(`\r\x1b[K[${bar}] ${percent.toFixed(0).padStart(3)}% ${title.slice(0, 45)}`);
}

if (end.ok) {
  console.log("\nInstalled.");
} else {
  console.log(
    `\nFailed: ${end.error.message}\n${end.disksTouched ? "The disks were" : "No disk was"} changed.`,
  );
}
process.exitCode = end.exitCode;
