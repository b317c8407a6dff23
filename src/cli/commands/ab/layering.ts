/** The values of `iPkgMngStatus` in abroot.json, which says whether packages may be layered on the image. */
export const LAYERING = { disabled: 0, enabled: 1, needsAgreement: 2 } as const;
