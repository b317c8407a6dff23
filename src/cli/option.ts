/** Declares a flag or a positional argument. */
export interface Option {
  /** A `count` is a flag that may be repeated, as in `-vv`. A `list` takes several strings. */
  readonly type: "boolean" | "string" | "count" | "list";
  readonly describe: string;
  readonly alias?: string;
  /** The value's placeholder in the manual. If it contains `FILE` or `DISK`, the shell completes paths. */
  readonly value?: string;
  readonly choices?: readonly string[];
  /** Values that the shell completes. Unlike `choices`, they are not enforced by the parser. */
  readonly suggestions?: readonly string[];
  readonly required?: true;
}

export type Options = Readonly<Record<string, Option>>;

type ValueOf<O extends Option> = O extends { choices: readonly (infer Choice)[] }
  ? Choice
  : { boolean: boolean; string: string; count: number; list: string[] }[O["type"]];

/** The parsed values of some options. */
export type Arguments<O extends Options> = {
  readonly [Name in keyof O]: ValueOf<O[Name]> | (O[Name] extends { required: true } ? never : undefined);
};
