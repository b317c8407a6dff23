// Where an A/B system keeps what. The names under abroot are ABRoot's own.

export const STATE = "/var/lib/abroot";
export const STORAGE = `${STATE}/storage`;
export const STAGING = `${STATE}/staging`;
export const ADMIN_CONFIG = "/etc/abroot/abroot.json";
export const IMAGE_CONFIG = "/usr/share/abroot/abroot.json";
export const KARGS = "/etc/abroot/kargs";
export const ABIMAGE = "/abimage.abr";
/** In each root: its /etc before any local change. */
export const PRISTINE_ETC = "/sysconf";
export const INIT = "/usr/lib/abroot/init";

export const upperEtc = (label: string): string => `${STATE}/etc/${label}`;
export const workEtc = (label: string): string => `${STATE}/etc/${label}-work`;
/** Exists from an upgrade until the edits that followed it have reached that root. */
export const pendingEtc = (label: string): string => `${STATE}/etc/${label}-pending`;
