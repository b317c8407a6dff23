import { hash, randomBytes, scrypt, timingSafeEqual } from "node:crypto";

/**
 * A stored hash is `$scrypt$1$SALT$KEY`, in hex. Version 1 means N = 2^15, r = 8 and p = 1; other costs need
 * a new version.
 */
const STORED_HASH = /^\$scrypt\$1\$([0-9a-f]{32})\$([0-9a-f]{64})$/;

function derive(password: string, salt: string): Promise<string> {
  return new Promise((resolve, reject) =>
    scrypt(password, salt, 32, { N: 2 ** 15, maxmem: 2 ** 26 }, (error, key) =>
      error ? reject(error) : resolve(key.toString("hex")),
    ),
  );
}

export async function hashPassword(password: string): Promise<string> {
  const salt = randomBytes(16).toString("hex");
  return `$scrypt$1$${salt}$${await derive(password, salt)}`;
}

/**
 * `stored` is a hash, plain text as the original Differ stores it, or undefined for an unknown user. All
 * three cases take the same work, so the time of an answer does not show which users exist.
 */
export async function passwordMatches(given: string, stored: string | undefined): Promise<boolean> {
  const [, salt, key] = STORED_HASH.exec(stored ?? "") ?? [];
  const derived = await derive(given, salt ?? "0".repeat(32));
  const actual = key ? derived : given;
  const expected = key ?? stored ?? "";

  // timingSafeEqual needs inputs of equal length, which their hashes have.
  const isEqual = timingSafeEqual(hash("sha256", actual, "buffer"), hash("sha256", expected, "buffer"));
  return isEqual && stored !== undefined;
}
