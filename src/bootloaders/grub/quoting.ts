/** Quotes text as one word of a GRUB script, so that GRUB expands nothing in it. */
export function grubWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/**
 * A kernel argument as a word of a GRUB script. GRUB itself puts double quotes around an argument with spaces.
 * `$vt_handoff`, which ABRoot's default arguments have, stays a variable.
 */
export function kargWord(karg: string): string {
  return karg === "$vt_handoff" ? karg : grubWord(karg.replaceAll('"', ""));
}
