// The store of podman and buildah keeps layers unpacked, under locks and in a form that varies with its driver. So
// one of their own tools writes the image out, as a temporary OCI layout.

import { InstallerError } from "../core/errors.ts";
import type { Host } from "../system/exec/host.ts";
import { LONG_TIMEOUT_SECONDS } from "../system/exec/run.ts";
import { hasTool } from "../system/exec/tools.ts";
import { Scratch } from "../system/files/scratch.ts";
import { type StorageReference, splitStorageName } from "./reference.ts";

/** Returns the layout's folder, which lasts until the cleanup scope ends. */
export async function exportFromStorage(host: Host, { name }: StorageReference): Promise<string> {
  const scratch = new Scratch(host);
  const layout = scratch.newPath();
  const { status, lastOutput } = await host.run(exportCommand(name, `oci:${layout}`), {
    accept: "all",
    seconds: LONG_TIMEOUT_SECONDS,
    env: { TMPDIR: scratch.folder },
  });
  if (status !== 0) {
    const { SUDO_USER: user } = process.env;
    throw new InstallerError("content", `it cannot be read from the store: ${lastOutput}`, {
      hint:
        user && `root has a store of its own; podman image scp ${user}@localhost::NAME copies an image to it`,
    });
  }
  return layout;
}

function exportCommand(name: string, destination: string): string[] {
  const options = ["--quiet", "--remove-signatures"];
  if (hasTool("skopeo")) {
    // The caller has applied policy.json, and skopeo would fail on a machine without one.
    return ["skopeo", "--insecure-policy", "copy", ...options, `containers-storage:${name}`, destination];
  }
  if (!hasTool("podman")) {
    throw new InstallerError("machine", "reading containers-storage: takes skopeo or podman", {
      hint: "install one of them",
    });
  }
  const { driver, root, runRoot, image } = splitStorageName(name);
  const store = Object.entries({ "storage-driver": driver, root, runroot: runRoot }).flatMap(
    ([flag, value]) => (value ? `--${flag}=${value}` : []),
  );
  return ["podman", ...store, "push", ...options, "--", image.replace(/^@/, ""), destination];
}
