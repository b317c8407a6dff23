/** The names under which the program is installed. As albius or abroot, it stands in for that tool. */
export const PROGRAMS = ["installer", "albius", "abroot"] as const;
export type Program = (typeof PROGRAMS)[number];
