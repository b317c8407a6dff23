// Boots each root of the demo's image, logs in, and checks that it runs from itself.
import { drive, Qemu } from "./qemu.js";

const [image] = process.argv.slice(2);

for (const root of ["A", "B"]) {
  const machine = new Qemu(drive("disk", image, "virtio", { snapshot: true }));
  try {
    await machine.expect(/Root B/);
    machine.type(root === "B" ? "b" : "\r");
    const prompt = await machine.logIn("demo", process.env.DEMO_PASSWORD);
    const label = await machine.ask("findmnt --noheadings --output LABEL /");
    const system = await machine.ask(". /etc/os-release; echo $PRETTY_NAME, Linux $(uname -r)");
    if (label !== `root-${root.toLowerCase()}`) {
      throw new Error(`root ${root} booted with ${label} as /`);
    }
    console.log(`Root ${root} reached "${prompt.trim()}". Logged in as demo: ${system}, with ${label} as /`);
  } catch (error) {
    console.error(`boot-demo: ${error.message}`);
    process.exitCode = 1;
    break;
  } finally {
    await machine.stop();
  }
}
