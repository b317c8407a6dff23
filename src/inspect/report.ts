// What `installer inspect` says of an image. It is also the command's JSON, in which an absent fact is null.

import type { Distribution } from "../distro/os-release.ts";
import type { Package } from "../distro/packages/database.ts";

export interface Finding {
  /** Stays the same across releases, for scripts. An adaptation's finding has the adaptation's name. */
  readonly name: string;
  /**
   * With an `error` the image cannot boot. With a `warning` some recipes fail, or the system is not as it should be.
   * A `note` is something that an install mends by itself.
   */
  readonly severity: "error" | "warning" | "note";
  readonly message: string;
  readonly cure: string;
}

export interface ImageFacts {
  readonly distribution: Distribution | null;
  /** As OCI names it. */
  readonly architecture: string | null;
  /** Their versions. */
  readonly kernels: readonly string[];
  /** The program that /sbin/init leads to. */
  readonly init: string | null;
  readonly initramfsGenerator: string | null;
  readonly loaders: readonly string[];
  readonly packageDatabase: string | null;
  readonly packages: readonly Package[];
  /** The bytes in its files, for one root. */
  readonly size: number;
}

export interface ImageReport extends ImageFacts {
  /** Whether no finding is an error. */
  readonly bootable: boolean;
  readonly findings: readonly Finding[];
}
