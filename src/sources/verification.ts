import { statSync } from "node:fs";
import type { Delta, DeltaImage } from "../delta/model.ts";
import type { SourceOptions } from "../net/options.ts";
import { digestOf } from "../oci/digest.ts";
import type { OciImage } from "../oci/image.ts";

import type { Host } from "../system/exec/host.ts";
import { digestArtifact, fileArtifact, NeedsFile } from "../trust/artifact.ts";
import { verifyImage } from "../trust/image-signatures.ts";
import { refusal } from "../trust/refusal.ts";
import { findSignature, readSignature } from "../trust/signature-files.ts";
import { claimOf, type Signed } from "../trust/signed.ts";
import { describeSigner, loadPolicy, type Policy, verifySigned } from "../trust/verify.ts";
import type { ImageSource } from "./source.ts";

/** The digest or the signer that a source must have, and where its signature is. */
export interface VerifyRequest {
  readonly sha256?: string;
  readonly key?: string;
  readonly identity?: string;
  readonly issuer?: string;
  readonly signature?: string;
  readonly bundle?: string;
  readonly trustedRoot?: string;
}

/** Holds each kind of source to `installation.verify`. */
export class SourceVerifier {
  readonly #host: Host;
  readonly #wanted: VerifyRequest;
  readonly #options: SourceOptions;

  constructor(host: Host, wanted: VerifyRequest, options: SourceOptions) {
    this.#host = host;
    this.#wanted = wanted;
    this.#options = options;
  }

  /** All else of an image is fetched by the digests in these manifests, so its tag is never looked at again. */
  async checkImage({ store, manifests }: Pick<OciImage, "store" | "manifests">): Promise<void> {
    this.#checkDigest(manifests.map(digestOf));
    const policy = await this.#policy();
    if (policy) {
      this.#host.notice(
        `The image is ${describeSigner(await verifyImage(store, manifests, policy, await this.#named()))}`,
      );
    }
  }

  /** The image's own signature that travels in the delta will do, and so will one of the delta, which binds the manifest. */
  async checkDelta(path: string, delta: Delta, { manifestBytes, carried }: DeltaImage): Promise<void> {
    const [{ signedView }, { verifyDelta }] = [
      await import("../delta/carried.ts"),
      await import("../delta/open.ts"),
    ];
    const view = signedView(manifestBytes, carried);
    this.#checkDigest(view.manifests.map(digestOf));
    const [policy, [outcome]] = [await this.#policy(), await Promise.allSettled([this.checkImage(view)])];
    if (outcome.status === "fulfilled") {
      return;
    }
    const signed =
      (await this.#named()) ?? (await findSignature(this.#host, path, this.#options).catch(() => undefined));
    if (!policy || !signed) {
      throw outcome.reason;
    }
    this.#host.notice(
      `The delta is ${describeSigner(await verifyDelta(this.#host, path, delta, signed, policy))}`,
    );
  }

  /** Checks a file before `open` lets a tool parse it, and makes sure that it is still that file when it is unpacked. */
  async openFile(
    path: string,
    checkKind: (path: string) => unknown,
    open: () => Promise<ImageSource>,
  ): Promise<ImageSource> {
    checkKind(path);
    const version = (): string => {
      const stats = statSync(path, { bigint: true, throwIfNoEntry: false });
      return `${stats?.dev} ${stats?.ino} ${stats?.size} ${stats?.ctimeNs}`;
    };
    const checked = version();
    const checkUnchanged = (): void => {
      if (version() !== checked) {
        throw refusal("digest", "the file has changed since it was verified");
      }
    };
    await (await this.#fileCheck(path)).check(path);
    const source = await open();
    return {
      ...source,
      async unpack(destination) {
        checkUnchanged();
        await source.unpack(destination);
        checkUnchanged();
      },
    };
  }

  /** Checks now all that can be without the file, and gives the check for the rest. */
  async prepareForDownload(url: string): Promise<(path: string) => Promise<void>> {
    const { check, policy, signed } = await this.#fileCheck(url);
    if (!policy || !signed) {
      return check;
    }
    const { sha256 } = this.#wanted;
    const pinned = sha256
      ? ({ algorithm: "sha256", digest: Buffer.from(sha256.slice(-64), "hex") } as const)
      : undefined;
    const claim = claimOf(signed) ?? pinned;
    if (claim?.algorithm === "sha256" && !signed.envelope) {
      this.#checkDigest([`sha256:${claim.digest.toString("hex")}`]);
    }
    await verifySigned(signed, digestArtifact(claim), policy).catch((error: unknown) => {
      if (!(error instanceof NeedsFile)) {
        throw error;
      }
    });
    return check;
  }

  async #fileCheck(
    source: string,
  ): Promise<{ check(path: string): Promise<void>; policy?: Policy; signed?: Signed }> {
    const policy = await this.#policy();
    const signed =
      policy && ((await this.#named()) ?? (await findSignature(this.#host, source, this.#options)));
    const check = async (path: string): Promise<void> => {
      const artifact = fileArtifact(path, this.#host.signal);
      if (this.#wanted.sha256) {
        this.#checkDigest([`sha256:${(await artifact.digest("sha256")).toString("hex")}`]);
      }
      if (policy && signed) {
        this.#host.notice(`The image is ${describeSigner(await verifySigned(signed, artifact, policy))}`);
      }
    };
    return { check, policy, signed };
  }

  #checkDigest(digests: readonly string[]): void {
    const wanted = this.#wanted.sha256 && `sha256:${this.#wanted.sha256.slice(-64).toLowerCase()}`;
    if (wanted && !digests.includes(wanted)) {
      throw refusal("digest", `it has ${digests[0]}, and the recipe wants ${wanted}`);
    }
  }

  async #policy(): Promise<Policy | undefined> {
    return this.#wanted.key || this.#wanted.identity
      ? loadPolicy(this.#wanted, this.#host.signal)
      : undefined;
  }

  async #named(): Promise<Signed | undefined> {
    const place = this.#wanted.bundle ?? this.#wanted.signature;
    return place === undefined ? undefined : readSignature(this.#host, place, this.#options);
  }
}
