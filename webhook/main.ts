import { runService } from '../lib/service/lifecycle.ts';
import { startWebhook } from './start.ts';

await runService(async (service) => {
  await startWebhook(service);
});
