import '../lib/service/heap.ts';
import { runService } from '../lib/service/lifecycle.ts';
import { startOperator } from './start.ts';

await runService(startOperator);
