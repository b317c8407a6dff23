import { InstallerError } from "../../../core/errors.ts";
import { DifferClient } from "../../../differ/client.ts";
import { readRelease } from "../../../differ/packages.ts";
import { urlFault } from "../../../net/options.ts";
import { isSquashfsSource } from "../../../oci/reference.ts";
import { Host } from "../../../system/exec/host.ts";
import type { PUBLISH_OPTIONS } from "../../catalogue-differ.ts";
import type { Arguments, Invocation } from "../../command.ts";
import { architectureOf, referenceOf } from "../../image-arguments.ts";
import { passwordFrom } from "../../password.ts";

export async function publishCommand(
  source: string,
  server: string,
  args: Arguments<typeof PUBLISH_OPTIONS>,
  { output, settings, signal }: Invocation,
): Promise<void> {
  const { user = process.env.admin_user, date, "plain-http": plainHttp } = args;
  const reference = isSquashfsSource(source) ? undefined : referenceOf(source);
  const repository =
    reference?.kind === "registry" ? `${reference.registry}/${reference.repository}` : undefined;
  const name = args.name ?? repository?.split("/").at(-1);
  const fault = urlFault(server, plainHttp);
  if (fault) {
    throw new InstallerError("usage", `the server's address: ${fault.message}`, {
      hint: /^http:\/\/[^@]*$/.test(server) ? "use https://, or give --plain-http" : undefined,
    });
  }
  if (!name) {
    throw new InstallerError("usage", "an image that is not in a registry needs --name");
  }
  if (!user) {
    throw new InstallerError("usage", "publishing needs a user", { hint: "give --user, or set admin_user" });
  }
  const password = await passwordFrom("admin_password", user, false, signal);
  const host = new Host(output.listener, signal);
  const options = { ...settings, plainHttp };
  const line = await host.withCleanupScope(async () => {
    const client = new DifferClient(host, server, options, { user, password });
    const { packages, digest: digestOf } = await readRelease(
      host,
      source,
      options,
      architectureOf(args.platform),
    );
    const digest = args.digest ?? (await digestOf());
    const isNew = await client.publish(
      { name, url: args["image-url"] ?? repository ?? name },
      { digest, date, packages },
    );
    return isNew
      ? `Published ${digest} of ${name}, with ${packages.length} packages`
      : `The server has ${digest} of ${name} already`;
  });
  output.result(line);
}
