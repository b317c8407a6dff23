// Sets the password of an account, from its text or from its hash.

import type { Secret } from "../../core/secret.ts";
import type { Target } from "../../system/exec/target.ts";
import type { Finding } from "../operation.ts";

const BASE64 = "[./0-9A-Za-z]";
const SALT = "[^$:\\s]";

/** The forms in crypt(5). Each ends in a digest of a fixed length, so a hash that was cut short fits none. */
const HASH_FORMS = [
  `\\$g?y\\$${BASE64}+\\$${BASE64}*\\$${BASE64}{43}`, // yescrypt
  `\\$7\\$${BASE64}{11,}\\$${BASE64}{43}`, // scrypt
  `\\$2[abxy]\\$[0-9]{2}\\$${BASE64}{53}`, // bcrypt
  `\\$6\\$(rounds=[0-9]+\\$)?${SALT}{0,16}\\$${BASE64}{86}`, // SHA-512
  `\\$5\\$(rounds=[0-9]+\\$)?${SALT}{0,16}\\$${BASE64}{43}`, // SHA-256
  `\\$1\\$${SALT}{0,8}\\$${BASE64}{22}`, // MD5
];
const CRYPT_HASH = new RegExp(`^(${HASH_FORMS.join("|")})$`);

/** In place of a hash, this matches no password. Logins with a key still work. */
const NO_PASSWORD = "*";

export function checkPassword({ password }: { password?: Secret }): (Finding & { parameter: "password" })[] {
  if (!password?.isHash || CRYPT_HASH.test(password.reveal())) {
    return [];
  }
  const message = "is not a whole crypt hash: yescrypt, scrypt, bcrypt, SHA-512, SHA-256 or MD5";
  return [{ parameter: "password", message, hint: "`openssl passwd -6` makes one" }];
}

/** An empty password leaves the account without a password login. */
export async function setPassword(target: Target, name: string, password: Secret): Promise<void> {
  const text = password.reveal();
  const options = password.isHash || text === "" ? ["-e"] : [];
  await target.run(["chpasswd", ...options], { input: `${name}:${text || NO_PASSWORD}\n` });
}
