/** Only flags that V8 reads at each use have an effect once Node runs. */
const FLAGS = [
  // The young generation stays at a few MB. It would grow to 32, and spent network buffers would wait longer to be freed.
  "--semi-space-growth-factor=1",
  // Optimising the HTTP parser, which is WebAssembly, takes 20 MB that are never given back, and gains no time.
  "--no-wasm-tier-up",
  "--no-wasm-dynamic-tiering",
  // The hot loops wait for system calls. Inlining costs the compiler's thread more time than it saves them.
  "--no-turbo-inlining",
  // The index of a large image stays alive, and V8 would let the old generation grow to several times its size.
  "--heap-growing-percent=20",
];

let isLimited = false;

/**
 * For a command that lists or unpacks an image, best before it imports its code. It holds for the whole process, so the library
 * leaves this to its caller.
 */
export function limitMemory(): void {
  if (isLimited) {
    return;
  }
  isLimited = true;
  // Not imported, since every command's start would pay for loading the module.
  const setFlags = (): void => process.getBuiltinModule("node:v8").setFlagsFromString(FLAGS.join(" "));
  setFlags();
  // V8 resets the growth factor when it sets up a thread's heap.
  process.on("worker", (worker) => worker.once("online", setFlags));
}
