// Loaded on first use. In a bundle, `import()` of a CommonJS package itself would give none of its names.
export { ECR } from '@aws-sdk/client-ecr';
