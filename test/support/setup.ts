import * as fc from 'fast-check';

// A fixed seed keeps property tests repeatable. SEED explores others.
fc.configureGlobal({ seed: Number(process.env.SEED ?? 7439) });
