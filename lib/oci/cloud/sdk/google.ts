// Loaded on first use. In a bundle, `import()` of a CommonJS package itself would give none of its names.
export { GoogleAuth, JWT } from 'google-auth-library';
