// Checks logins so that a flood of wrong ones holds nobody else up. A check takes a tenth of a second and 32 MiB, on
// purpose. So one runs at a time, the addresses take turns, and a login that has passed is remembered.

import { createHmac, randomBytes } from "node:crypto";
import type { Login } from "./database-file.ts";
import { passwordMatches } from "./passwords.ts";

const MAX_WAITING_FOR_ONE_ADDRESS = 8;
const MAX_WAITING_ADDRESSES = 64;

/** `busy` means that the login was not looked at. */
export type Verdict = "good" | "wrong" | "busy";

export class Logins {
  /** Keeps what is remembered useless to anybody who reads this process's memory later. */
  readonly #secret = randomBytes(32);
  /** By user, the fingerprint of the last good login. */
  readonly #good = new Map<string, string>();
  /** By fingerprint, so that requests with the same login share one check. */
  readonly #checks = new Map<string, Promise<Verdict>>();
  /** By address, in the order of their turns. */
  readonly #queues = new Map<string, (() => Promise<void>)[]>();
  #isWorking = false;

  /** `stored` is the user's password as the database has it now, so a changed one is not remembered. */
  async check({ user, password }: Login, stored: string | undefined, address: string): Promise<Verdict> {
    const fingerprint = createHmac("sha256", this.#secret)
      .update(JSON.stringify([user, password, stored]))
      .digest("base64");
    if (this.#good.get(user) === fingerprint) {
      return "good";
    }
    const running = this.#checks.get(fingerprint);
    if (running) {
      return running;
    }

    const queue = this.#queues.get(address) ?? [];
    const isFull =
      queue.length === 0
        ? this.#queues.size >= MAX_WAITING_ADDRESSES
        : queue.length >= MAX_WAITING_FOR_ONE_ADDRESS;
    if (isFull) {
      return "busy";
    }
    const verdict = new Promise<Verdict>((resolve, reject) => {
      const settle = (matches: boolean): void => {
        if (matches) {
          this.#good.set(user, fingerprint);
        }
        resolve(matches ? "good" : "wrong");
      };
      queue.push(() => passwordMatches(password, stored).then(settle, reject));
    }).finally(() => this.#checks.delete(fingerprint));
    this.#checks.set(fingerprint, verdict);
    this.#queues.set(address, queue);
    void this.#work();
    return verdict;
  }

  async #work(): Promise<void> {
    if (this.#isWorking) {
      return;
    }
    this.#isWorking = true;
    // A map's iterator also reaches what is added meanwhile, so an address that is added again goes last.
    for (const [address, queue] of this.#queues) {
      const job = queue.shift();
      this.#queues.delete(address);
      if (queue.length > 0) {
        this.#queues.set(address, queue);
      }
      await job?.();
    }
    this.#isWorking = false;
  }
}
