/** Whether `path` is `directory` or lies below it. Both are absolute and normalised. */
export function isWithin(path: string, directory: string): boolean {
  return path === directory || isBelow(path, directory);
}

export function isBelow(path: string, directory: string): boolean {
  return directory === "/" ? path !== "/" : path.startsWith(`${directory}/`);
}

/** As in the kernel. */
const MAX_SYMLINKS = 40;

/**
 * Resolves `path` as a process confined to a root would: an absolute link starts again at the root,
 * and `..` stops there. `readLink` gives the target of a path that is a symlink. Parts that do not
 * exist are kept. Undefined for a symlink loop.
 */
export function resolveScoped(
  path: string,
  readLink: (path: string) => string | undefined,
): string | undefined {
  const remaining = path.split("/").reverse();
  let resolved = "";
  let links = 0;
  for (let part = remaining.pop(); part !== undefined; part = remaining.pop()) {
    if (part === "" || part === ".") {
      continue;
    }
    if (part === "..") {
      resolved = resolved.slice(0, Math.max(resolved.lastIndexOf("/"), 0));
      continue;
    }
    const target = readLink(`${resolved}/${part}`);
    if (target === undefined) {
      resolved += `/${part}`;
      continue;
    }
    if (++links > MAX_SYMLINKS) {
      return undefined;
    }
    if (target.startsWith("/")) {
      resolved = "";
    }
    remaining.push(...target.split("/").reverse());
  }
  return resolved || "/";
}
