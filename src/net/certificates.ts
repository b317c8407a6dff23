import { once } from "node:events";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { connect, createSecureContext, rootCertificates, type SecureContext } from "node:tls";
import { codeOf, InstallerError, ignoring, reasonOf } from "../core/errors.ts";
import { bareHost } from "./options.ts";

const SYSTEM_BUNDLES = ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"];

/** Whom to trust for a server, and the certificate to show it. Node alone would ignore the system's store. */
export function secureContextFor({ host }: URL, caFile: string | undefined): SecureContext {
  const { SSL_CERT_FILE, NODE_EXTRA_CA_CERTS } = process.env;
  const own = [join(homedir(), ".config/containers"), "/etc/containers", "/etc/docker"]
    .map((base) => join(base, "certs.d", host))
    .flatMap((folder) =>
      (ignoring(["ENOENT", "ENOTDIR", "EACCES"], () => readdirSync(folder)) ?? []).map((name) =>
        join(folder, name),
      ),
    );
  const present = (paths: (string | undefined)[]): string[] =>
    paths.filter((path) => path !== undefined && existsSync(path)) as string[];
  const [bundle] = present([SSL_CERT_FILE, ...SYSTEM_BUNDLES]);
  const files = new Set([
    ...present([bundle, NODE_EXTRA_CA_CERTS]),
    ...own.filter((path) => path.endsWith(".crt")),
  ]);
  const given = caFile === undefined ? [] : [read(caFile)];
  if (given.some((text) => !text.includes("-----BEGIN CERTIFICATE-----"))) {
    throw new InstallerError("content", `${caFile} holds no certificate in PEM`);
  }
  const client = own.find((path) => path.endsWith(".cert"));
  const ca = [...(bundle ? [] : rootCertificates), ...[...files].map(read), ...given];
  const identity = client && { cert: read(client), key: read(client.replace(/cert$/, "key")) };
  try {
    return createSecureContext({ ca, ...identity });
  } catch (cause) {
    throw new InstallerError("content", `the certificates for ${host} cannot be used: ${reasonOf(cause)}`, {
      cause,
    });
  }
}

function read(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch (cause) {
    throw new InstallerError("content", `cannot read ${path}: ${reasonOf(cause)}`, { cause });
  }
}

/** Whether a server answers a TLS greeting with something else, or hangs up. Nothing but the greeting is sent. */
export async function lacksTls(url: URL, seconds: number, signal: AbortSignal): Promise<boolean> {
  const socket = connect({
    host: bareHost(url),
    port: Number(url.port || 443),
    ca: [],
    rejectUnauthorized: false,
  });
  socket.setTimeout(seconds * 1000, () => socket.destroy(new Error("no answer")));
  try {
    await once(socket, "secureConnect", { signal });
    return false;
  } catch (error) {
    const code = codeOf(error) ?? "";
    // Without a port, the plain one is another.
    return (
      /^(ERR_SSL_(WRONG_VERSION|PACKET_LENGTH)|ECONNRESET)/.test(code) ||
      (!url.port && code === "ECONNREFUSED")
    );
  } finally {
    socket.destroy();
  }
}
