// The paths of an A/B system's own files. Those that ABRoot has too keep ABRoot's names.

export const STATE = "/var/lib/abroot";
/** The OCI images of both roots. */
export const STORAGE = `${STATE}/storage`;
/** The kernels, for a loader that starts copies of them. */
export const KERNELS = `${STATE}/kernels`;
/** Where packages are layered onto an image before the future root is touched. */
export const STAGING = `${STATE}/staging`;
export const ADMIN_CONFIG = "/etc/abroot/abroot.json";
export const IMAGE_CONFIG = "/usr/share/abroot/abroot.json";
export const KARGS = "/etc/abroot/kargs";
/** The conflicts of the merges of /etc. See etc/conflicts.ts. */
export const CONFLICTS = "/etc/abroot/conflicts.json";
/** In each root: which image it holds. */
export const ABIMAGE = "/abimage.abr";
/** In each root: its /etc before any local change. */
export const PRISTINE_ETC = "/sysconf";
export const INIT = "/usr/lib/abroot/init";

/** The upperdir and the workdir of a root's /etc overlay. */
export const upperEtc = (label: string): string => `${STATE}/etc/${label}`;
export const workEtc = (label: string): string => `${STATE}/etc/${label}-work`;
/** Exists from an upgrade until the /etc edits made after it have been merged into that root. See etc/late-edits.ts. */
export const pendingEtc = (label: string): string => `${STATE}/etc/${label}-pending`;
