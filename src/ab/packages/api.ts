import { collectDocument } from "../../core/documents.ts";
import { InstallerError } from "../../core/errors.ts";
import { type JsonObject, objectIn } from "../../core/json.ts";
import { HttpClient } from "../../net/http.ts";
import { ADMIN_CONFIG } from "../state/paths.ts";
import type { Session } from "../system/session.ts";
import { bareName } from "./lists.ts";

const PLACEHOLDER = "{packageName}";

/** Asks the server in `iPkgMngApi` about packages: undefined for one that it does not know. Without a server, nothing. */
export function packageApi({
  host,
  system: { config },
  network,
}: Session): ((name: string) => Promise<JsonObject | undefined>) | undefined {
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
      const reply = await http.fetch(
        new URL(template.replace(PLACEHOLDER, encodeURIComponent(bareName(name)))),
        {},
      );
      if (reply.status === 200) {
        return objectIn((await collectDocument(reply.body, "the answer")).toString());
      }
      if (![400, 404].includes(reply.status)) {
        throw await http.refusal(reply);
      }
      reply.discard();
      return undefined;
    });
}
