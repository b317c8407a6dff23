// Finds the server that has an image, among those that registries.conf offers.

import { asInstallerError, InstallerError } from "../../core/errors.ts";
import { TransientError } from "../../net/failures.ts";
import type { SourceOptions } from "../../net/options.ts";
import type { Host } from "../../system/exec/host.ts";
import type { LocatedImage } from "../image.ts";
import { fullNameOf, type RegistryReference } from "../reference.ts";
import { checkNotBlocked, type PullSource, registriesOf } from "../settings/registries.ts";
import { MirroredStore } from "./mirrored-store.ts";
import { RegistryStore } from "./store.ts";

/** While there is another server to ask, a failing one is not waited for. */
const RETRIES_BEFORE_NEXT = 1;

/** `screen` throws for a name that may not be fetched. It is called before any request for that name. */
export async function locateInRegistry(
  host: Host,
  written: RegistryReference,
  options: SourceOptions,
  screen: (reference: RegistryReference) => void,
): Promise<LocatedImage> {
  const registries = await registriesOf(host);
  const attempts = registries
    .candidatesFor(written)
    .flatMap((candidate) =>
      registries.pullSourcesFor(candidate.reference).map((source) => ({ candidate, source })),
    );

  const open = (source: PullSource): RegistryStore => {
    // The recipe's plainHttp is for the registry that it names.
    const plainHttp = options.plainHttp && source.reference.registry === written.registry;
    return openRegistry(host, source, { ...options, plainHttp });
  };

  const failures: { source: PullSource; error: unknown }[] = [];
  for (const [index, { candidate, source }] of attempts.entries()) {
    try {
      screen(candidate.reference);
      const first = open(source);
      await first.topManifest(index < attempts.length - 1 ? RETRIES_BEFORE_NEXT : undefined);
      const fallbacks = attempts
        .slice(index + 1)
        .filter((later) => later.candidate === candidate && !later.source.blockedBy)
        .map((later) => open(later.source));
      const store = fallbacks.length > 0 ? new MirroredStore(host, first, fallbacks) : first;
      const decisions = [candidate.decision, source.decision].filter((line) => line !== undefined);
      return { store, reference: candidate.reference, endpoint: source.reference, decisions };
    } catch (error) {
      host.signal.throwIfAborted();
      failures.push({ source, error });
      if (source.isMirror) {
        host.notice(
          `The mirror ${source.reference.registry} is passed over: ${asInstallerError(error).message}`,
        );
      }
    }
  }
  throw combined(failures);
}

function openRegistry(host: Host, source: PullSource, options: SourceOptions): RegistryStore {
  checkNotBlocked(source);
  return new RegistryStore(host, source.reference, { ...options, insecure: source.insecure });
}

export async function openForPushing(
  host: Host,
  reference: RegistryReference,
  options: SourceOptions,
): Promise<RegistryStore> {
  return openRegistry(host, (await registriesOf(host)).directSource(reference), options);
}

/** The last server's failure decides the category, since that is the registry itself. */
function combined(failures: readonly { source: PullSource; error: unknown }[]): unknown {
  const last = failures.at(-1);
  const reasons = failures.map(({ error }) => asInstallerError(error).message);
  const decision = last?.source.decision;
  if (!last || (new Set(reasons).size === 1 && !decision)) {
    return last?.error;
  }
  const { category, message, hint, cause } = asInstallerError(last.error);
  const others = failures
    .slice(0, -1)
    .map(({ source }, index) => `${fullNameOf(source.reference)}: ${reasons[index]}`);
  const details = [...(decision ? [decision] : []), ...others].join("; ");
  // A caller that can do without the registry tells by the cause whether it was merely out of reach.
  return new InstallerError(category, `${message} (${details})`, {
    hint,
    cause: cause instanceof TransientError ? cause : last.error,
  });
}
