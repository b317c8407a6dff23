// TLS for HTTPS requests: which certificates to trust and to present, and whether a server speaks TLS at all.

import { once } from "node:events";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { basename, join } from "node:path";
import { connect, createSecureContext, rootCertificates, type SecureContext } from "node:tls";
import { codeOf, InstallerError, ignoring, reasonOf } from "../core/errors.ts";
import { bareHost } from "./options.ts";

const SYSTEM_BUNDLES = ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"];

/** A registry whose folder in certs.d counts for a server, besides the server's own. */
export interface RegistryCertificates {
  readonly registry: string;
  readonly withClientCertificate: boolean;
}

/** The CAs to trust for a server, and the client certificate for it. Node alone ignores the system's CAs. */
export function secureContextFor(
  { host, port }: URL,
  caFile: string | undefined,
  shared?: RegistryCertificates,
): SecureContext {
  // A URL drops the default port, which a folder's name may have.
  const ownFiles = (port ? [host] : [host, `${host}:443`]).flatMap(certsDirectoryFiles);
  const sharedFiles = shared ? certsDirectoryFiles(shared.registry) : [];
  const hostFiles = [
    ...ownFiles,
    ...sharedFiles.filter((path) => shared?.withClientCertificate || path.endsWith(".crt")),
  ];
  const extraCas = caFile === undefined ? [] : [readCaFile(caFile)];
  const ca = [...usualCas(hostFiles), ...extraCas];

  const clientCertFile = hostFiles.find((path) => path.endsWith(".cert"));
  const clientIdentity = clientCertFile && {
    cert: readText(clientCertFile),
    key: readText(clientCertFile.replace(/cert$/, "key")),
  };

  try {
    return createSecureContext({ ca, ...clientIdentity });
  } catch (cause) {
    throw new InstallerError("content", `the certificates for ${host} cannot be used: ${reasonOf(cause)}`, {
      cause,
    });
  }
}

/** The files for `host` in podman's and Docker's certs.d: CAs in *.crt, a client's pair in *.cert and *.key. */
function certsDirectoryFiles(host: string): string[] {
  return [join(homedir(), ".config/containers"), "/etc/containers", "/etc/docker"].flatMap((base) => {
    const folders = pathsIn(join(base, "certs.d"));
    return folders.filter((folder) => basename(folder).toLowerCase() === host).flatMap(pathsIn);
  });
}

function pathsIn(folder: string): string[] {
  const names = ignoring(["ENOENT", "ENOTDIR", "EACCES"], () => readdirSync(folder)) ?? [];
  return names.map((name) => join(folder, name));
}

/** The system's CAs (or Node's, if the system has none), NODE_EXTRA_CA_CERTS, and the CAs among `hostFiles`. */
function usualCas(hostFiles: readonly string[]): string[] {
  const { SSL_CERT_FILE, NODE_EXTRA_CA_CERTS } = process.env;
  const exists = (path: string | undefined): path is string => path !== undefined && existsSync(path);
  const systemBundle = [SSL_CERT_FILE, ...SYSTEM_BUNDLES].find(exists);
  const bundles = [systemBundle, NODE_EXTRA_CA_CERTS].filter(exists);
  const files = new Set([...bundles, ...hostFiles.filter((path) => path.endsWith(".crt"))]);
  const fromFiles = [...files].map(readText);
  return systemBundle ? fromFiles : [...rootCertificates, ...fromFiles];
}

function readCaFile(path: string): string {
  const text = readText(path);
  if (!text.includes("-----BEGIN CERTIFICATE-----")) {
    throw new InstallerError("content", `${path} holds no certificate in PEM`);
  }
  return text;
}

function readText(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch (cause) {
    throw new InstallerError("content", `cannot read ${path}: ${reasonOf(cause)}`, { cause });
  }
}

/** Whether a server answers a TLS handshake with something else, or hangs up. No request is sent. */
export async function lacksTls(url: URL, timeoutSeconds: number, signal: AbortSignal): Promise<boolean> {
  const socket = connect({
    host: bareHost(url),
    port: Number(url.port || 443),
    ca: [],
    rejectUnauthorized: false,
  });
  socket.setTimeout(timeoutSeconds * 1000, () => socket.destroy(new Error("no answer")));
  try {
    await once(socket, "secureConnect", { signal });
    return false;
  } catch (error) {
    const code = codeOf(error) ?? "";
    const isNotTls = /^(ERR_SSL_(WRONG_VERSION|PACKET_LENGTH)|ECONNRESET)/.test(code);
    // With no port in the URL, only 443 was refused, and plain HTTP may still be served on 80.
    const isDefaultPortClosed = !url.port && code === "ECONNREFUSED";
    return isNotTls || isDefaultPortClosed;
  } finally {
    socket.destroy();
  }
}
