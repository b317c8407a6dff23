/** The build puts a script's text into the bundle. */
declare module "*.sh" {
  const text: string;
  export default text;
}
