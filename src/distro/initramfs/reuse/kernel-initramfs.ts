// Decides whether an initramfs that exists already will do for a kernel, and completes it for this machine.

import { appendFileSync, copyFileSync, lstatSync, renameSync, statSync, truncateSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import type { ImageHistory } from "../../../sources/index/history.ts";
import type { Volume } from "../../../system/block/volume.ts";
import type { Host } from "../../../system/exec/host.ts";
import type { Target } from "../../../system/exec/target.ts";
import { updateCopy } from "../../../system/files/ranges.ts";
import { initramfsOf } from "../../kernels.ts";
import type { InitramfsGenerator } from "../generator.ts";
import { generatorOf } from "../registry.ts";
import { additionOf, differingFiles } from "./addition.ts";
import { digestOf, FileStates, firstChange, pathsIn, type States } from "./file-states.ts";
import {
  driverFolders,
  IMAGE_INPUT,
  settingsInputs,
  settingsPaths,
  volumeInputs,
  wholeSystemInputs,
} from "./inputs.ts";
import { type Listing, listInitramfs } from "./listing.ts";
import { describesFile, type FilePart, type InitramfsRecord, partOf } from "./record.ts";
import { Doubt, type ReuseRules, type Subject } from "./rules.ts";

/** An initramfs that was made or accepted earlier. */
export interface Recorded {
  /** Its path on the host. */
  readonly file: string;
  /** Its name in /boot. */
  readonly name: string;
  readonly record: InitramfsRecord;
}

export interface Setting {
  readonly host: Host;
  readonly root: Target;
  /** The root's volume. */
  readonly volume: Volume;
  /** The kernel's version. */
  readonly version: string;
  /** Earlier records, whose stamps spare reading files again. */
  readonly records?: readonly InitramfsRecord[];
}

/** Each method that reuses an initramfs throws a `Doubt`, and changes nothing, if it cannot prove that one current. */
export class KernelInitramfs {
  readonly #host: Host;
  readonly #volume: Volume;
  readonly #subject: Subject;
  readonly #generator: InitramfsGenerator;
  readonly #rules: ReuseRules | undefined;

  static async open(setting: Setting): Promise<KernelInitramfs> {
    const generator = generatorOf(setting.root.files);
    return new KernelInitramfs(setting, generator, await generator.loadReuseRules?.());
  }

  private constructor(
    { host, root, volume, version, records = [] }: Setting,
    generator: InitramfsGenerator,
    rules?: ReuseRules,
  ) {
    const stamps = records.map((record) => record.stamps);
    this.#host = host;
    this.#volume = volume;
    this.#subject = { root, version, states: new FileStates(root.files, stamps) };
    this.#generator = generator;
    this.#rules = rules;
  }

  /** The initramfs in the root's /boot, if there is one. */
  inBoot(): Omit<Recorded, "record"> | undefined {
    const { root, version } = this.#subject;
    const name = initramfsOf(root.files.list("/boot"), version);
    const file = name && root.files.locate(`/boot/${name}`);
    return name && file && statSync(file, { throwIfNoEntry: false })?.isFile() ? { name, file } : undefined;
  }

  /** The generator's hooks and settings, and which drivers there are. */
  settings(): States {
    return settingsInputs(this.#subject, this.#generator);
  }

  /** Keeps the image's initramfs, and appends this machine's files. */
  async reuseImage(history?: ImageHistory): Promise<InitramfsRecord> {
    const { name, file } = this.#ofImage();
    const rules = this.#knownRules();
    const madeIn = history?.lastLayerAt(`/boot/${name}`);
    const inputs = [...settingsPaths(this.#generator), ...driverFolders(this.#subject.version)];
    const later = madeIn && inputs.find((path) => (history?.lastLayerAt(path) ?? 0) > madeIn);
    if (later) {
      throw new Doubt(`a later layer of the image changes ${later}`);
    }
    return this.#complete(rules, { file, name }, partOf(file), (listing) =>
      rules.checkCurrent(this.#subject, listing, file),
    );
  }

  /** Keeps the image's initramfs, current or not. The `Doubt` says why this machine's files are not appended. */
  async forceImage(): Promise<InitramfsRecord> {
    const shipped = this.#ofImage();
    if (!this.#rules) {
      throw this.#unknownGenerator();
    }
    return this.#complete(this.#rules, shipped, partOf(shipped.file));
  }

  /** Puts an earlier initramfs into /boot. If only this machine's files have changed, they are appended anew. */
  async reuseRecorded(earlier: Recorded, imageId?: string): Promise<InitramfsRecord> {
    const { file, name, record } = earlier;
    const change = this.changedInput(record, imageId);
    if (change) {
      throw new Doubt(`${change} has changed`);
    }
    if (!describesFile(record, file)) {
      throw new Doubt("the earlier one is not as it was written");
    }
    if (IMAGE_INPUT in record.inputs || !this.#hasMachineChanged(record)) {
      this.#place(file, name, record.base.bytes + record.addition.bytes);
      return { ...record, stamps: this.#subject.states.byStamp };
    }
    return this.#complete(this.#knownRules(), earlier, record.base);
  }

  /** Names something that the record's base depends on, and that is not as it was. */
  changedInput({ inputs }: InitramfsRecord, imageId?: string): string | undefined {
    const paths = pathsIn(inputs);
    if (IMAGE_INPUT in inputs) {
      return firstChange(inputs, this.#wholeSystemInputs(paths, imageId));
    }
    return firstChange(inputs, this.#rules ? this.#baseInputs(this.#rules, paths) : {});
  }

  #hasMachineChanged({ machineInputs }: InitramfsRecord): boolean {
    const paths = pathsIn(machineInputs);
    return (
      this.#rules !== undefined &&
      firstChange(machineInputs, this.#machineInputs(this.#rules, paths)) !== undefined
    );
  }

  /**
   * Describes what the generator has just made. Where its inputs are not all known, the whole system counts as its
   * input, and that takes an `imageId`, which stands for everything outside /etc.
   */
  async recordGenerated(imageId?: string): Promise<InitramfsRecord | undefined> {
    const { file } = this.inBoot() ?? {};
    const rules = await this.#rulesIfKnown();
    if (!file || !(rules || imageId)) {
      return undefined;
    }
    const base = partOf(file);
    const listing = await unlessDoubted(() => this.#list(file, base));
    if (listing instanceof Doubt) {
      return undefined;
    }
    const outsideEtc = packedNames(listing)
      .map((name) => `/${name}`)
      .filter((path) => /^\/(usr|s?bin|lib\w*|opt)\//.test(path));
    return {
      base,
      addition: { bytes: 0, digest: digestOf("") },
      inputs: rules
        ? this.#baseInputs(rules, await this.#packedSources(rules, listing))
        : this.#wholeSystemInputs(outsideEtc, imageId),
      machineInputs: rules ? this.#machineInputs(rules, []) : {},
      stamps: this.#subject.states.byStamp,
    };
  }

  async #complete(
    rules: ReuseRules,
    { file, name }: Omit<Recorded, "record">,
    base: FilePart,
    check?: (listing: Listing) => void,
  ): Promise<InitramfsRecord> {
    const listing = await this.#list(file, base);
    // The hooks run while the packed files are read.
    const made = rules.machineFiles(this.#subject, listing);
    const read = this.#packedSources(rules, listing);
    await Promise.allSettled([made, read]);
    check?.(listing);
    const files = differingFiles(await made, listing);
    const addition = await additionOf(this.#host, files, listing, base.bytes);
    const placed = this.#place(file, name, base.bytes, addition.length > 0);
    if (addition.length > 0) {
      appendFileSync(placed, addition);
    }
    const appended = files
      .filter(({ data }) => data.length > 0)
      .flatMap((added) => rules.sourcesOf(added.name));
    return {
      base,
      addition: { bytes: addition.length, digest: digestOf(addition) },
      inputs: this.#baseInputs(rules, await read),
      machineInputs: this.#machineInputs(rules, appended),
      stamps: this.#subject.states.byStamp,
    };
  }

  /** Makes `name` in /boot the first `bytes` of `file`, and returns its path on the host. */
  #place(file: string, name: string, bytes: number, willGrow = false): string {
    const { files } = this.#subject.root;
    const placed = files.locateEntry(`/boot/${name}`);
    if (files.locate(`/boot/${name}`) !== file) {
      updateCopy(file, placed, bytes);
    } else if (willGrow || statSync(file).size !== bytes) {
      // An image may link the file to a copy beside the modules, which must stay as it is.
      if (placed !== file || lstatSync(file).nlink > 1) {
        copyFileSync(file, `${placed}.new`);
        renameSync(`${placed}.new`, placed);
      }
      truncateSync(placed, bytes);
    }
    return placed;
  }

  #baseInputs(rules: ReuseRules, sources: readonly string[]): States {
    const ofMachine = rules.machineInputs(this.#subject);
    const all = {
      ...this.settings(),
      ...this.#subject.states.ofAll(sources),
      ...rules.otherInputs(this.#subject, sources),
    };
    return Object.fromEntries(Object.entries(all).filter(([name]) => !(name in ofMachine)));
  }

  #machineInputs(rules: ReuseRules, sources: readonly string[]): States {
    const subject = this.#subject;
    return {
      ...rules.machineInputs(subject),
      ...subject.states.ofAll(sources),
      ...volumeInputs(subject, this.#volume),
    };
  }

  #wholeSystemInputs(packed: readonly string[], imageId: string | undefined): States {
    const subject = this.#subject;
    return {
      ...this.settings(),
      ...subject.states.ofAll(packed),
      ...wholeSystemInputs(subject, this.#volume, imageId),
    };
  }

  /** The files of the root from which the entries were copied. Reading them takes a while. */
  async #packedSources(rules: ReuseRules, { entries }: Listing): Promise<string[]> {
    const { states } = this.#subject;
    const sources: string[] = [];
    for (const [name, { state, isFolder }] of entries) {
      const candidates = isFolder ? [] : rules.sourcesOf(name);
      const original = candidates.find((path) => states.of(path) === state);
      sources.push(...(original ? [original] : candidates));
      await nextTurn();
    }
    return sources;
  }

  #ofImage(): Omit<Recorded, "record"> {
    const shipped = this.inBoot();
    if (!shipped) {
      throw new Doubt("the image has none");
    }
    return shipped;
  }

  async #list(file: string, part: FilePart): Promise<Listing> {
    const listing = await listInitramfs(this.#host, file, part);
    if (!listing) {
      throw new Doubt("the image's cannot be read");
    }
    return listing;
  }

  #unknownGenerator(): Doubt {
    return new Doubt(`there is no telling what ${this.#generator.command} would pack`);
  }

  #knownRules(): ReuseRules {
    if (!this.#rules) {
      throw this.#unknownGenerator();
    }
    this.#rules.checkInputsKnown(this.#subject);
    return this.#rules;
  }

  async #rulesIfKnown(): Promise<ReuseRules | undefined> {
    const outcome = await unlessDoubted(() => this.#knownRules());
    return outcome instanceof Doubt ? undefined : outcome;
  }
}

/** Returns the `Doubt` that `action` throws. */
export async function unlessDoubted<T>(action: () => T | Promise<T>): Promise<T | Doubt> {
  try {
    return await action();
  } catch (error) {
    if (error instanceof Doubt) {
      return error;
    }
    throw error;
  }
}

function packedNames({ entries }: Listing): string[] {
  return [...entries].flatMap(([name, { isFolder }]) => (isFolder ? [] : name));
}
