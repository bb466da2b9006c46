import 'uplot/dist/uPlot.min.css';
import './styles/base.css';
import './styles/layout.css';
import './styles/controls.css';
import './styles/data.css';
import { QueryClientProvider } from '@tanstack/preact-query';
import { render } from 'preact';
import { keepToken } from './admin.ts';
import { App } from './app.tsx';
import { cache } from './cache.ts';

keepToken();
// Pasting a new run's address into an open tab changes only the part after the #.
addEventListener('hashchange', () => keepToken() && location.reload());

render(
  <QueryClientProvider client={cache}>
    <App />
  </QueryClientProvider>,
  document.getElementById('app')!,
);
