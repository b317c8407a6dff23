// rpm's SQLite format, whose table Packages has a header in each row.

import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import Sqlite from "libsql";
import { InstallerError, messageOf, reasonOf } from "../../../core/errors.ts";
import { corruptDatabase } from "../parsing.ts";
import { HEADER_TOO_LARGE, MAX_HEADER_BYTES } from "./header.ts";

const MAX_REASON_LENGTH = 100;

/** SQLite opens only files, and writes to them when it applies the write-ahead log, so it is given copies. */
export function* sqliteHeaders(path: string, content: Buffer, wal: Buffer | undefined): Generator<Buffer> {
  let folder: string | undefined;
  let connection: Sqlite.Database | undefined;
  try {
    folder = mkdtempSync(join(tmpdir(), "installer-"));
    const copy = join(folder, "db");
    writeFileSync(copy, content);
    writeFileSync(`${copy}-wal`, wal ?? "");

    // libsql closes a connection's own file only when its statements are garbage-collected. DETACH closes at once.
    connection = new Sqlite(":memory:");
    connection.exec(
      "PRAGMA trusted_schema = OFF; PRAGMA ignore_check_constraints = ON; PRAGMA cell_size_check = ON",
    );
    connection.prepare("ATTACH ? AS rpm").run([copy]);
    try {
      checkTable(connection);
      yield* readRows(connection, content.length + (wal?.length ?? 0));
    } finally {
      connection.exec("DETACH rpm");
    }
  } catch (cause) {
    if (cause instanceof Error && "syscall" in cause) {
      throw new InstallerError("machine", `cannot copy ${path} into ${tmpdir()}: ${reasonOf(cause)}`, {
        hint: "set TMPDIR to a folder that has room",
        cause,
      });
    }
    // SQLite's message may quote the file.
    throw corruptDatabase(
      path,
      messageOf(cause)
        .replace(/[^ -~]/g, "?")
        .slice(0, MAX_REASON_LENGTH),
    );
  } finally {
    connection?.close();
    if (folder) {
      rmSync(folder, { recursive: true });
    }
  }
}

/** A view, a generated column or a constraint would run the image's own SQL, which may never end. */
function checkTable(connection: Sqlite.Database): void {
  const holds = (condition: string): boolean =>
    connection.prepare(`SELECT 1 WHERE ${condition}`).raw().all().length > 0;

  const isPlainTable =
    holds(
      "EXISTS (SELECT 1 FROM rpm.sqlite_master WHERE name = 'Packages' AND type = 'table' AND rootpage > 0)",
    ) && holds("NOT EXISTS (SELECT 1 FROM pragma_table_xinfo('Packages', 'rpm') WHERE hidden)");
  if (!isPlainTable) {
    throw new Error("it has no plain table of packages");
  }
  if (!holds("NOT EXISTS (SELECT 1 FROM pragma_quick_check('Packages', 'rpm') WHERE quick_check <> 'ok')")) {
    throw new Error("its table of packages is damaged");
  }
  // SQLite knows a blob's type and length without loading it. A row that is loaded is copied several times.
  if (holds("EXISTS (SELECT 1 FROM rpm.Packages WHERE typeof(blob) = 'text')")) {
    throw new Error("a package's header is damaged");
  }
  if (holds(`EXISTS (SELECT 1 FROM rpm.Packages WHERE length(blob) > ${MAX_HEADER_BYTES})`)) {
    throw new Error(HEADER_TOO_LARGE);
  }
}

/** Reads one row at a time, so that only one header is in memory. */
function* readRows(connection: Sqlite.Database, fileBytes: number): Generator<Buffer> {
  const next = connection
    .prepare(
      `SELECT CAST(rowid AS integer), CAST(coalesce(blob, '') AS blob) FROM rpm.Packages
       WHERE rowid > ? ORDER BY rowid LIMIT 1`,
    )
    .raw();
  let lastNumber = -1;
  let totalBytes = 0;
  for (;;) {
    const [row] = next.all([lastNumber]) as [number, Uint8Array][];
    if (!row) {
      return;
    }
    const header = Buffer.from(row[1]);
    totalBytes += header.length;
    if (!(row[0] > lastNumber) || totalBytes > fileBytes) {
      throw new Error("its rows overlap");
    }
    lastNumber = row[0];
    yield header;
  }
}
