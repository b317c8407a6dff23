// Two lists of packages with each kind of difference between them.

export const OLD_PACKAGES = { kept: "1", raised: "1", lowered: "2", dropped: "1" };
export const NEW_PACKAGES = { kept: "1", raised: "2", lowered: "1", added: "1" };
