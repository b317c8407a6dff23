/** The part of JSON Schema that recipes are described in. */
export interface Schema {
  readonly type?: "string" | "number" | "integer" | "boolean" | "array" | "object" | "null";
  /** What a value must be, in words that follow "expected". */
  readonly title?: string;
  readonly description?: string;
  readonly enum?: readonly (string | number | boolean)[];
  readonly pattern?: string;
  readonly minLength?: number;
  readonly maxLength?: number;
  readonly minimum?: number;
  readonly exclusiveMinimum?: number;
  readonly maximum?: number;
  readonly items?: Schema;
  readonly minItems?: number;
  readonly maxItems?: number;
  readonly properties?: Readonly<Record<string, Schema>>;
  readonly required?: readonly string[];
  readonly additionalProperties?: false | Schema;
  readonly anyOf?: readonly Schema[];
  /** Marks a secret. */
  readonly writeOnly?: true;
  /** `device` marks a value in which `@name` and `@name:N` stand for a disk of the recipe. */
  readonly $comment?: "device";
}

export interface ObjectSchema extends Schema {
  readonly type: "object";
  readonly properties: Readonly<Record<string, Schema>>;
  readonly additionalProperties: false;
}
