import js from "@eslint/js";

export default [
  js.configs.recommended,
  { languageOptions: { globals: { document: "readonly", Option: "readonly" } } },
  // The page joins these into one script.
  { files: ["page/*.js", "probe.js"], languageOptions: { sourceType: "script" } },
];
