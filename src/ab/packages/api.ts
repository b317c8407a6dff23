import { collectDocument } from "../../core/documents.ts";
import { InstallerError } from "../../core/errors.ts";
import { type JsonObject, parseJsonObject } from "../../core/json.ts";
import { HttpClient } from "../../net/http.ts";
import { ADMIN_CONFIG } from "../state/paths.ts";
import type { Session } from "../system/session.ts";
import { bareName } from "./lists.ts";

const PLACEHOLDER = "{packageName}";

/** Returns what the server says of a package, or undefined if it does not know the package. */
type PackageLookup = (name: string) => Promise<JsonObject | undefined>;

/** A client for the package server in `iPkgMngApi`. Returns undefined if none is configured. */
export function packageApi({ host, system: { config }, network }: Session): PackageLookup | undefined {
  const { iPkgMngApi: template, plainHttp } = config;
  if (!template) {
    return undefined;
  }
  if (!template.includes(PLACEHOLDER) || !URL.canParse(template)) {
    throw new InstallerError(
      "recipe",
      `${ADMIN_CONFIG}: "iPkgMngApi" must be a URL with ${PLACEHOLDER} in it`,
    );
  }

  const http = new HttpClient(host, { ...network, plainHttp });
  return (name) =>
    http.retries().run(host.signal, async () => {
      const url = new URL(template.replace(PLACEHOLDER, encodeURIComponent(bareName(name))));
      const reply = await http.fetch(url, {});
      if (reply.status === 200) {
        return parseJsonObject((await collectDocument(reply.body, "the answer")).toString());
      }
      if (![400, 404].includes(reply.status)) {
        throw await http.statusError(reply);
      }
      reply.discard();
      return undefined;
    });
}
