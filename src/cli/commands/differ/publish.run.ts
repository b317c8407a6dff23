import { InstallerError } from "../../../core/errors.ts";
import { DifferClient } from "../../../differ/client.ts";
import { readRelease } from "../../../differ/packages.ts";
import { urlProblem } from "../../../net/options.ts";
import { Host } from "../../../system/exec/host.ts";
import type { Invocation } from "../../command.ts";
import { architectureOf, checkedKindOf } from "../../image-arguments.ts";
import { readPassword } from "../../password.ts";
import type { ImageArguments } from "../../shared-options.ts";

interface PublishArguments extends ImageArguments {
  readonly image: string;
  readonly server: string;
  readonly name: string | undefined;
  readonly "image-url": string | undefined;
  readonly digest: string | undefined;
  readonly date: string | undefined;
  readonly user: string | undefined;
}

export async function runPublish(
  args: PublishArguments,
  { output, settings, signal }: Invocation,
): Promise<void> {
  const { image: source, server, user = process.env.admin_user, date, "plain-http": plainHttp } = args;
  const reference = checkedKindOf(source, plainHttp).referenceOf?.(source);
  const repository =
    reference?.kind === "registry" ? `${reference.registry}/${reference.repository}` : undefined;
  const name = args.name ?? repository?.split("/").at(-1);
  checkServerUrl(server, plainHttp);
  if (!name) {
    throw new InstallerError("usage", "an image that is not in a registry needs --name");
  }
  if (!user) {
    throw new InstallerError("usage", "publishing needs a user", { hint: "give --user, or set admin_user" });
  }
  const password = await readPassword("admin_password", user, "existing", signal);

  const host = new Host(output.listener, signal);
  const options = { ...settings, plainHttp };
  const line = await host.withCleanupScope(async () => {
    const client = new DifferClient(host, server, options, { user, password });
    const release = await readRelease(host, source, options, architectureOf(args.platform));
    const { packages, database } = release;
    const digest = args.digest ?? (await release.digest());
    const url = args["image-url"] ?? repository ?? name;
    const isNew = await client.publish(
      { name, url },
      { digest, date, packages, package_database: database.name },
    );
    return isNew
      ? `Published ${digest} of ${name}, with ${packages.length} packages`
      : `The server has ${digest} of ${name} already`;
  });
  output.result(line);
}

function checkServerUrl(server: string, plainHttp: boolean | undefined): void {
  const fault = urlProblem(server, plainHttp);
  if (fault) {
    const isHttpWithoutLogin = /^http:\/\/[^@]*$/.test(server);
    throw new InstallerError("usage", `the server's address: ${fault.message}`, {
      hint: isHttpWithoutLogin ? "use https://, or give --plain-http" : undefined,
    });
  }
}
