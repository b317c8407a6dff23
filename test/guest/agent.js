// Runs the tests' scripts inside a guest. Requests and answers are JSON lines on a virtio port.
import { spawn } from "node:child_process";
import { createReadStream, openSync, writeSync } from "node:fs";
import { createInterface } from "node:readline";

const port = openSync("/dev/virtio-ports/agent", "r+");

createInterface({ input: createReadStream("", { fd: port }) }).on("line", (line) => {
  const { id, script, input } = JSON.parse(line);
  const child = spawn("bash", ["--norc", "-c", script]);
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"]) {
    child[name].setEncoding("utf8").on("data", (text) => {
      output[name] += text;
    });
  }
  child.stdin.on("error", () => {}).end(input);
  child.on("close", (status) => {
    const answer = Buffer.from(`${JSON.stringify({ id, status, ...output })}\n`);
    for (let sent = 0; sent < answer.length; ) {
      sent += writeSync(port, answer, sent);
    }
  });
});
console.log("agent is ready");
